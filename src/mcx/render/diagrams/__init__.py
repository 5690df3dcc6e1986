"""A machine as a state diagram: DOT and its pictures, SCXML and Mermaid."""
