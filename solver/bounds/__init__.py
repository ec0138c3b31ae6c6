"""Least squares with bounds on x."""
