"""Reading what users type or save, and writing results without losing any."""
