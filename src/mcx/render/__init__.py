"""State diagrams, sequence charts, pages and capture files."""
