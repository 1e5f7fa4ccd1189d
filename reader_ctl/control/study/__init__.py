"""A grid of designs, each scored alike: its file, its cases, its table and its curves."""
