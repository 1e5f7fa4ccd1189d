"""The steps from a recording of any reader to its commands and replies."""
