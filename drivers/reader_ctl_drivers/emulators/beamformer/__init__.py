"""An emulated beamformer board."""
