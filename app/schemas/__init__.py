"""Pydantic models of options, matrix descriptions and replies."""
