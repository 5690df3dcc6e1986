"""Runs the tables in `machines/`. No sockets, no clock, no randomness."""
