"""Judges the SIP in a capture against the tables.

Each message is validated by itself (`wire.shapes`), and paired into a transaction on one hop (`exchanges`). A user's
exchanges are judged together once that user falls quiet (`users`): hops are joined into `journeys`, and a `watcher`
for each server's record holds the `beliefs` that the evidence allows.
"""
