"""Whole codebooks designed for element errors and the real front end."""
