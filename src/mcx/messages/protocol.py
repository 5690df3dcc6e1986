"""Released names, which proposals import. The messages are in `mcx.messages.base` and in their procedures' folders."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING

from mcx.messages.base import *
from mcx.procedures.authorisation.messages import *
from mcx.procedures.migration.messages import *
from mcx.procedures.publication.messages import *
from mcx.procedures.subscription.messages import *

if not TYPE_CHECKING:
    # It was the union of all the requests.
    Request = reduce(or_, REQUESTS.values())
