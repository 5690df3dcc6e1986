"""The public names with which a proposal adds a procedure. docs/add-a-procedure.md explains each."""

from mcx.identity import Identity
from mcx.messages.base import Request
from mcx.model.context import Context, action, guard, replies, sends
from mcx.model.events import Command
from mcx.model.fields import Element, Field
from mcx.model.records import server_of
from mcx.model.vocabulary import Adds
from mcx.stimuli.alphabets import Alphabet
from mcx.verify.claims import Change, Exploration, always
from mcx.wire.bodies import BodyType
from mcx.wire.incoming import Incoming, reads

__all__ = [
    "Adds", "Alphabet", "BodyType", "Change", "Command", "Context", "Element", "Exploration", "Field", "Identity",
    "Incoming", "Request", "action", "always", "guard", "reads", "replies", "sends", "server_of",
]  # fmt: skip
