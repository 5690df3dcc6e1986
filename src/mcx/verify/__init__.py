"""The model checker: every interleaving of the real tables."""
