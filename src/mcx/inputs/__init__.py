"""Finds the SIP messages in a file: saved text, logs, captures and their carriers."""
