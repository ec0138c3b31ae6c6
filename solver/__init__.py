"""Tall least squares by randomized sketching."""
