"""Which behaviours are allowed, and how grave a difference is."""
