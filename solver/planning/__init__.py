"""Choosing a route: sketch or not, how many rows, and in what precision."""
