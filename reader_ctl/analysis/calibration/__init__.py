"""Estimating the elements' errors from tag reads, and the file that holds the result."""
