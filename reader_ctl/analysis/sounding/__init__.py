"""The beams of a sounding, and the channels that follow from what the users received."""
