"""Driving a rig: device interfaces, transmit limits, sweeps and campaigns."""
