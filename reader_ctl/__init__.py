"""Design, sweep and verify beam codebooks that read RFID tags while serving users."""
