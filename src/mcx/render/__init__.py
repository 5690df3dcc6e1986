"""State diagrams, sequence charts, reports and the Sphinx extension."""
