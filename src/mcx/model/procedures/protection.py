"""Released names, which proposals import."""

from mcx.procedures.protection.rules import *
