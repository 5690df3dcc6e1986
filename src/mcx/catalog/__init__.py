"""Reads `spec/`: what the standard says, as data."""
