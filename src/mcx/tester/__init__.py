"""The conformance tester: suites derived from the tables, their exports, their runs, and mutation analysis."""
