"""Plays a suite's cases against an implementation, over SIP or through an adapter."""
