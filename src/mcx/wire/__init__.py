"""Bytes to messages and back: SIP, MIME, XML validation, protection and tokens."""
