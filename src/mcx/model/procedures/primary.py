"""Released names, which proposals import."""

from mcx.procedures.migration.primary import *
