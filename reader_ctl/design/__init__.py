"""Beam and codebook designs. Nothing here knows a device."""
