"""Released names, which proposals import."""

from mcx.procedures.gateway.rules import *
