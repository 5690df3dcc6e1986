"""Released names, which proposals import."""

from mcx.model.addressing import *
from mcx.procedures.authorisation.rules import *
