"""Plans, the dwell loop, calibrating, sounding and tracking."""
