"""Says in words what each thing in `spec/` and `machines/` is, and finds one by any of its names."""

import re

from mcx.catalog.services import ServiceName
from mcx.messages.trace import LABELS, event_labelled
from mcx.model.stepping import Model
from mcx.render.explanations.explanation import Explanation, plain
from mcx.render.explanations.names import of_names
from mcx.render.explanations.proposals import of_proposals
from mcx.render.explanations.spec import of_spec
from mcx.render.explanations.tables import of_tables

_ANSWER = re.compile(r"(?:sip/2\.0 )?(\d{3})(?:,? warning (\d{3}))?(, multiple devices)?")
_PREFIX = re.compile(r"^(?:our decision:?|transition|rule|property|requirement|clause|status) ")


def explanations(service: ServiceName, model: Model) -> list[Explanation]:
    """Everything below the tools that can be explained, in one service's names and numbers."""
    return [found for of in (of_spec, of_tables, of_names, of_proposals) for found in of(service, model)]


def look_up(name: str, among: list[Explanation]) -> list[Explanation]:
    """All that go by this name, or else that a label or a test case of this name is made of."""
    phrase = plain(name)
    for asked in (phrase, _PREFIX.sub("", phrase)):
        if named := [found for found in among if found.is_called(asked)]:
            return named
    parts = _parts_of(name, [found.id for found in among if found.subject == "machine"])
    # The MESSAGE kinds have long names, so a phrase from one is enough.
    return [found for part in parts for found in among if (found.subject, found.id) == part] or [
        found for found in among if found.subject == "kind" and " " in phrase and phrase in plain(found.id)
    ]


def _parts_of(name: str, machines: list[str]) -> list[tuple[str, str]]:
    """Each as its subject and id."""
    if warning := re.fullmatch(r"warning (\d+)", plain(name)):
        return [("warning", warning[1])]
    if answer := _ANSWER.fullmatch(plain(name)):
        return [
            ("status", answer[1]),
            ("warning", answer[2]),
            ("element", answer[3] and "multiple-devices-ind"),
        ]
    if case := re.fullmatch(r"(?:([\w-]+)/)?transition/([\w-]+)", plain(name)):
        return [("transition", f"{machine}/{case[2]}") for machine in machines if case[1] in (None, machine)]
    if unread := re.fullmatch(r"\w+, (invalid|undecryptable)", plain(name)):
        return [("event", unread[1])]
    bare = re.sub(r"^third-party |: (true|false)\b| \((lost|delayed)\)$", "", name.strip())
    event = event_labelled(bare)
    return [("event", event)] if event and plain(bare) == plain(LABELS[event]) else []
