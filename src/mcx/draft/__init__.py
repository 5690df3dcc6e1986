"""A proposal as a draft change request: `request.py` words it, and `page.py` and `word.py` write it.

It may import the tools and what is below them. It quotes no text of the standard, since the project holds none.
"""
