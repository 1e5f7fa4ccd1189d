"""A reader's own antenna ports as the front end."""
