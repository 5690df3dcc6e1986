"""Completes a table that was written for an earlier release with what its machine has gained since.

Such a table is known by its events: it lists none of the later ones. It keeps its own behaviour on every event that
it has, and takes the built-in table's on the later ones. A table that lists any later event is complete or refused.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from mcx.model.tables import Row, Table

_OUTCOMES = {"accepted", "refused", "no-answer"}
_UNUSABLE = {"undecryptable", "invalid", "listed-message", "unlisted-request"}
_FIRST_EVENTS = {
    "client": {"authorise", "migrate", "log-off", "deauthorisation", *_OUTCOMES, *_UNUSABLE},
    "service-authorisation": {
        "register", "plain-register", "register-query", "deregister", "registration-expired", "publish",
        "publish-settings", "publish-refresh", "publish-removal", "publication-expired", "migration-ended",
        *_UNUSABLE,
    },
    "primary-server": {"migration-request", "notify-request", "authorised-at-home", *_OUTCOMES},
    "partner-server": {
        "migration-register", "migration-response", "primary-silent", "visitor-authorised", "deauthorisation",
        "retention-over", *_OUTCOMES,
    },
    "gateway": {
        "migration-request", "migration-response", "notify-request", "deauthorisation", *_OUTCOMES, *_UNUSABLE,
    },
}  # fmt: skip
#: Those that came with the second release, in any machine.
_SECOND_EVENTS = {
    "subscribe-to-settings", "unsubscribe", "settings-notification", "key-download", "service-left", "subscribe",
    "resubscribe", "subscription-expired", "settings-altered", *_OUTCOMES,
}  # fmt: skip


def upgraded(name: str, table: Table, builtin: Table) -> Table:
    since_first = [event for event in builtin.events if event not in _FIRST_EVENTS.get(name, builtin.events)]
    since_second = [event for event in since_first if event not in _SECOND_EVENTS]
    for later in (since_first, since_second):
        if later and table.events.keys().isdisjoint(later):
            table = _completed(table, builtin, later)
    return table if table.tags else replace(table, tags=_inherited_tags(table, builtin))


def _inherited_tags(table: Table, builtin: Table) -> dict[str, frozenset[str]]:
    """A state has the tags of the built-in one with its name or, if it was renamed, with its meaning."""
    by_meaning = {says: state for state, says in builtin.states.items()}
    known = {
        state: state if state in builtin.states else by_meaning.get(says)
        for state, says in table.states.items()
    }
    return {state: builtin.tags[own] for state, own in known.items() if own in builtin.tags}


def _completed(table: Table, builtin: Table, later: list[str]) -> Table:
    events = table.events | {event: builtin.events[event] for event in later}
    shared = [state for state in table.states if state in builtin.states]
    rows = list(_restricted(builtin, shared, later, ""))
    # A state of the table's own takes the later events as the first state does, and stays.
    if own := tuple(state for state in table.states if state not in builtin.states):
        rows += [
            replace(r, source=own, to=None) for r in _restricted(builtin, shared[:1], later, "-elsewhere")
        ]
    states = dict(table.states)
    # The list grows as the loop goes: each state that a new transition leads to brings transitions of its own.
    for row in rows:
        if row.to and row.to not in states:
            states[row.to] = builtin.states[row.to]
            rows += _restricted(builtin, [row.to], list(events), f"-in-{row.to}")
    taken = {row.id for row in table.rows}
    rows = [replace(row, id=f"{row.id}-on-{row.events[0]}") if row.id in taken else row for row in rows]
    # In its own transitions, "*" goes on meaning its own states.
    kept = table.rows if states == table.states else [replace(r, source=table.sources(r)) for r in table.rows]
    return replace(table, states=states, events=events, rows=(*kept, *rows))


def _restricted(builtin: Table, states: list[str], events: list[str], suffix: str) -> Iterator[Row]:
    """The built-in transitions, as far as they are from these states and on these events."""
    for row in builtin.rows:
        source = tuple(state for state in builtin.sources(row) if state in states)
        on = tuple(event for event in row.events if event in events)
        if source and on:
            yield replace(row, id=row.id + suffix, source=source, on=on)
