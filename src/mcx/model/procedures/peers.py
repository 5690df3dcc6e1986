"""Released names, which proposals import."""

from mcx.model.routing import *
