"""ThingMagic M6e and M7e modules."""
