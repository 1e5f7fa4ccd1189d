"""Where tags are, from RSSI, silence and phase."""
