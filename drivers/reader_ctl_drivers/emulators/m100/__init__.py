"""An emulated M100 module."""
