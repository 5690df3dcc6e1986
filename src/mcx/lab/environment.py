"""Answers a machine's questions from a lab's keys and documents."""

import secrets
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from mcx.catalog.services import ServiceName
from mcx.errors import InputError
from mcx.identity import Identity, host_of, identity
from mcx.lab.deployment import Lab
from mcx.lab.registrar import Registrar
from mcx.lab.sections import lab_answers
from mcx.messages.finding import Finding
from mcx.model.environment import Profile
from mcx.security.claims import claimed_user
from mcx.security.tokens import token_fault
from mcx.wire.xml.documents import UserProfile


def token_finding(node: str, fault: str) -> Finding:
    """Says why a token is refused, which the answer on the wire does not."""
    said = f"{node} does not take this access token: {fault}; `mcx token --lab DIR` prints one for a lab"
    return Finding("note", "token-not-good", "", said)


class LabEnvironment:
    """The `Environment` of a node in one system, for one service."""

    def __init__(
        self,
        lab: Lab,
        system: str,
        service: ServiceName,
        clock: Callable[[], float] = time.time,
        registrar: Registrar | None = None,
    ) -> None:
        self.lab = lab
        self.system = lab.systems[system]
        self.service = service
        self.clock = clock
        self.registrar = registrar

    def __getattr__(self, method: str) -> Callable[..., Any]:
        """The answer to a procedure's own `Query`."""
        if method not in lab_answers():
            raise AttributeError(method)
        return partial(lab_answers()[method], self)

    def token_user(self, token: str) -> Identity | None:
        return claimed_user(token, self.service)

    def token_is_good(self, token: str) -> bool:
        return self.token_fault(token) is None

    def token_fault(self, token: str) -> str | None:
        """Why this system does not take the token, or None if it does."""
        fault = token_fault(token, self.service, self.system.trusted, self.clock(), self.system.audience)
        if not fault and self.system_of(self.token_user(token) or "") != self.system.name:
            return "its ID belongs to another system"
        return fault

    def limit(self, user_id: Identity, profile_index: int | None) -> int | None:
        """The selected or else the pre-selected profile's limit, and else the service configuration's."""
        documents = self._documents(user_id)
        chosen = [p for p in documents if p.index == profile_index]
        chosen += [p for p in documents if p.preselected or len(documents) == 1]
        if chosen and chosen[0].limit is not None:
            return chosen[0].limit
        return self.system.limits.get(self.service)

    def counts_bound_client(self) -> bool:
        return False

    def profiles(self, user_id: Identity) -> tuple[Profile, ...]:
        return tuple(
            Profile(p.index, p.preselected, p.groups, p.max_affiliations) for p in self._documents(user_id)
        )

    def is_visitor(self, user_id: Identity) -> bool:
        return user_id in self.lab.visitors

    def may_migrate(self, user_id: Identity, system: str, profile_index: int) -> bool:
        """Whether the selected profile lists the system, by its name or by a URI in it."""
        listed = [name for p in self._documents(user_id) if p.index == profile_index for name in p.partners]
        return any(system in (name.lower(), host_of(name)) for name in listed) and system in self.lab.systems

    def ids_belong_together(self, primary_id: Identity, partner_id: Identity) -> bool:
        user = self.lab.users.get(primary_id)
        return user is not None and partner_id in user.partner_ids.values()

    def admits(self, system: str) -> bool:
        return system in self.system.admits

    def interconnects(self, system: str) -> bool:
        return system in self.system.interconnects

    def system_of(self, user_id: str) -> str:
        return self.lab.system_of(user_id)

    def service_identity(self, system: str) -> str:
        known = self.lab.systems.get(system)
        return known.identities[self.service] if known else f"sip:{self.service}@{system or 'invalid'}"

    def primary_wait(self) -> float:
        return self.system.primary_wait

    def retention(self) -> float:
        return self.system.retention

    def now(self) -> float:
        return self.clock()

    def new_entity_tag(self, in_use: tuple[str, ...]) -> str:
        return secrets.token_hex(8)

    def new_name(self) -> str:
        return secrets.token_hex(12)

    def registered_ue(self, public_id: Identity) -> str | None:
        return self.registrar.ue_of(public_id) if self.registrar else None

    def id_in(self, user_id: Identity, system: str) -> Identity:
        if system == self.system_of(user_id):
            return user_id
        user = self.lab.users.get(user_id)
        if not user or system not in user.partner_ids:
            raise InputError(f"the lab gives {user_id} no partner ID in {system}")
        return user.partner_ids[system]

    def public_id_in(self, public_id: Identity, system: str) -> Identity:
        """The one in the same place of the lab's list for that system, or else the same name at its IMS domain."""
        home = self.system.name
        if system == home:
            return public_id
        for user in self.lab.users.values():
            if public_id in (own := user.public_ids.get(home, ())) and (there := user.public_ids.get(system)):
                return there[own.index(public_id) % len(there)]
        return identity(f"sip:{public_id.partition(':')[2].partition('@')[0]}@ims.{system}")

    def token_for(self, user_id: Identity) -> str:
        return self.lab.token_for(user_id, self.service, self.clock())

    def _documents(self, user_id: Identity) -> list[UserProfile]:
        user = self.lab.users.get(user_id)
        if not user or self.system_of(user_id) != self.system.name:
            return []
        return [profile for profile in user.profiles if profile.service == self.service]
