"""Affiliation (9.2): how a user's clients join and leave groups. We know these clauses only by report."""
