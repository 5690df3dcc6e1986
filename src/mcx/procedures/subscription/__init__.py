"""The settings subscription (7.3.6): a client follows the settings of all its user's clients."""
