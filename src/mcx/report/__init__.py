"""What `mcx test` tells of a run: as text, JSON, JUnit XML, and a page for the customer of whoever ran it.

`results.py` holds one machine's part, and `run.py` the whole. It may import the tester and what is below it.
"""
