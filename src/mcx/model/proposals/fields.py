"""Released names, which proposals import."""

from mcx.model.fields import *
