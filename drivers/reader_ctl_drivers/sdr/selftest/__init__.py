"""`selftest` on an SDR array, from the leakage between its antennas or a cabled loopback."""
