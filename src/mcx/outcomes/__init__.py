"""Guarantees: what one node owes, judged only by what its neighbours can see.

`seen` has the events, `guarantee` the shape of a rule over them, and `watch` runs every procedure's rules on one user.
"""
