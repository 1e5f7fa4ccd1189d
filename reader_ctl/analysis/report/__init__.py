"""The report: its figures, its words and its page."""
