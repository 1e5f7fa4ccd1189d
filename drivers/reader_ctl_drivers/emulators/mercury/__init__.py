"""An emulated ThingMagic module."""
