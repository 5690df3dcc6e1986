"""Released names, which proposals import."""

from mcx.procedures.publication.rules import *
