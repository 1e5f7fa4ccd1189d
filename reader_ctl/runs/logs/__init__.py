"""Other programs' logs of reads."""
