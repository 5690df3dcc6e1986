"""Test suites derived from the tables, and their export formats."""
