"""The run file, and getting reads into and out of it."""
