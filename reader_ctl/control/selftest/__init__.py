"""`selftest`: measuring the bench itself, and the bundle that holds the evidence."""
