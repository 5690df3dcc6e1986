"""A search takes in the subscription only on request, since it multiplies the states and changes no binding."""

from mcx.model.events import Command
from mcx.verify.claims import Exploration

SEARCH = Exploration(commands=[Command("subscribe-to-settings"), Command("unsubscribe")])
