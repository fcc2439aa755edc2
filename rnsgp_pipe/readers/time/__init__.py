"""Which column tells the time, and how."""
