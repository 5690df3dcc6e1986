"""Sorts a capture's messages by user and hop, and hands them to the judge. `files.check_files` is the way in.

A message passes through `hops`, is filed under one of the `users`, and waits there until that user falls quiet. Then
`flows` judges the user's call flow against the `records` that the servers may hold, and adds to the `results`.
"""
