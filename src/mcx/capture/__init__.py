"""Reads captures and logs, and judges them against the tables."""
