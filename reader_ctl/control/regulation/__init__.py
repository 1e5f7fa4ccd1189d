"""A jurisdiction's limits on power, spectrum and time."""
