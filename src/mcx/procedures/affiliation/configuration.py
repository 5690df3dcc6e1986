"""A lab's groups: `[groups."sip:north@a.example"]`, with `members`. The group's system owns it."""

from msgspec import Struct

from mcx.identity import Identity, identity
from mcx.lab.deployment import Lab
from mcx.lab.environment import LabEnvironment
from mcx.lab.sections import Fault, Feature, LabAnswer, Section
from mcx.model.environment import Query
from mcx.procedures.affiliation.owner import IS_MEMBER
from mcx.sip.values import is_uri
from mcx.text import printable

_EXAMPLE = """\
# The system of a group's ID owns it. A visitor affiliates under their partner ID, so list that too.
# A profile's implicit group that is not listed here takes anyone.

[groups."sip:north@a.example"]
members = [
  "sip:roamer@a.example", "sip:roamer@b.example", "sip:roamer@c.example",
  "sip:resident@a.example", "sip:resident@b.example",
]

[groups."sip:south@b.example"]
members = [
  "sip:roamer@a.example", "sip:roamer@b.example", "sip:roamer@c.example",
  "sip:resident@a.example", "sip:resident@b.example",
]

[groups."sip:wardens@a.example"]
members = ["sip:resident@a.example", "sip:resident@b.example"]

[groups."sip:wardens@b.example"]
members = ["sip:resident@a.example", "sip:resident@b.example"]
"""


class _Group(Struct, frozen=True, forbid_unknown_fields=True):
    members: tuple[str, ...]


def _read(listed: dict[str, _Group], lab: Lab, fault: Fault) -> dict[Identity, frozenset[Identity]]:
    groups: dict[Identity, frozenset[Identity]] = {}
    for name, group in listed.items():
        for path, written in [((), name), *((("members", at), one) for at, one in enumerate(group.members))]:
            if not is_uri(written) or lab.system_of(written) not in lab.systems:
                problem = (
                    f"{printable(written)} is not an ID in any system of the lab ({', '.join(lab.systems)})"
                )
                raise fault(("groups", name, *path), problem)
        if identity(name) in (*groups, *lab.users, *lab.visitors):
            raise fault(("groups", name), "this is already the ID of a user or of another group")
        groups[identity(name)] = frozenset(map(identity, group.members))
    return groups


def _is_member(env: LabEnvironment, group: Identity, user_id: Identity) -> bool:
    if env.system_of(group) != env.system.name:
        return False
    if (members := GROUPS.of(env.lab).get(group)) is not None:
        return user_id in members
    profiles = (one for user in env.lab.users.values() for one in user.profiles if one.service == env.service)
    return any(group == identity(implicit) for profile in profiles for implicit in profile.groups)


def _is_stranger(env: LabEnvironment, group: Identity, user_id: Identity) -> bool:
    return user_id not in GROUPS.of(env.lab).get(group, {user_id})


GROUPS = Section("groups", _Group, _read, _EXAMPLE)
SUPPORT = Feature("affiliation")
#: For the guarantees, of a group and a user: whether the lab lists the group, in any system, and not the user in it.
IS_STRANGER = Query("is-stranger", False)
MEMBERS, STRANGERS = LabAnswer(IS_MEMBER, _is_member), LabAnswer(IS_STRANGER, _is_stranger)
