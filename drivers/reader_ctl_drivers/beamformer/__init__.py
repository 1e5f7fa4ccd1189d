"""The beamformer board: phase shifters and attenuators behind a serial port."""
