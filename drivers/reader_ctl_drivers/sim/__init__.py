"""The simulator: a room with hidden errors, and a rig inside it."""
