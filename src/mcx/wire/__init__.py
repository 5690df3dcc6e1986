"""Turns SIP and XML into the typed messages that machines take, and back."""
