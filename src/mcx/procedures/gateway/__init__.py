"""The gateway (6.8, 7A.4, 7A.5): the only way in and out of a system that hides its topology."""
