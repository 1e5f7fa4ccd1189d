"""The air between an emulated SDR's transmitters and its receivers."""
