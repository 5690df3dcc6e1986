"""Protection (6.6, 7.3.1A, 7.3.7): what a role does when a key, a signature or an encryption fails."""
