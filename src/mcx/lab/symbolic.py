"""A lab's answers with no cryptography and no chance, for the tools that search the state space."""

from itertools import count

from mcx.identity import Identity, identity
from mcx.lab.environment import LabEnvironment

_GOOD = "token:"
#: The word for whatever a node has last made up, such as a Call-ID.
NEW_NAME = "new-name"
#: The word for each way in which a token can be bad, and how to say it.
TOKEN_FAULTS = {
    "bad": "a forged token",
    "expired": "an expired token",
    "unscoped": "a token whose scope lacks the service",
    "unsigned": "an unsigned token (alg none)",
    "early": "a token that is not valid yet",
    "unknown": "a token with an unknown issuer",
    "foreign": "a token that another system has signed",
    "misdirected": "a token for another audience",
    "nameless": "a token that names no user",
}
#: Exported cases have only these, since their users must make each token themselves.
EXPORTED_FAULTS = ("bad", "expired", "unscoped")


def good_token(user_id: str) -> str:
    return _GOOD + user_id


def bad_token(user_id: str, fault: str = "bad") -> str:
    return f"{fault}-{_GOOD}{user_id}"


def fault_of(token: str) -> str:
    """A key of `TOKEN_FAULTS`, or "" for a good token."""
    return token.partition(_GOOD)[0].removesuffix("-")


def claimed_id(token: str) -> Identity | None:
    return identity(token.partition(":")[2]) or None


class SymbolicEnvironment(LabEnvironment):
    """A token is a word and the user's ID. An entity tag is the first of tag-1, tag-2 and so on that is free."""

    def token_user(self, token: str) -> Identity | None:
        return None if fault_of(token) == "nameless" else claimed_id(token)

    def token_is_good(self, token: str) -> bool:
        return token.startswith(_GOOD) and self.system_of(token.removeprefix(_GOOD)) == self.system.name

    def token_for(self, user_id: str) -> str:
        return good_token(user_id)

    def now(self) -> float:
        return 0.0

    def new_name(self) -> str:
        return NEW_NAME

    def new_entity_tag(self, in_use: tuple[str, ...]) -> str:
        return next(tag for number in count(1) if (tag := f"tag-{number}") not in in_use)
