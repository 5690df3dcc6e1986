"""Released names, which proposals import."""

from mcx.procedures.authorisation.client import *
from mcx.procedures.migration.rules import *
from mcx.procedures.publication.rules import *
from mcx.procedures.subscription.rules import *
