"""Released names, which proposals import."""

from mcx.procedures.migration.partner import *
