"""Proposals: folders that change the standard's tables without touching the package. See docs/proposals.md.

`format` is the file, `patching` applies it to the tables, and `loading` puts a folder together. Its Python is that of
any other procedure.
"""
