"""Released names, which proposals import."""

from mcx.model.answers import *
