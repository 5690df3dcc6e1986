"""Released names, which proposals import."""

from mcx.procedures.subscription.rules import *
