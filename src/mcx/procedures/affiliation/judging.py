"""What a NOTIFY of the affiliations must show, and the records that a captured request may have met."""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.judge.differences import Difference, Expectation, compare_content, differs, softened
from mcx.judge.unseen import NEIGHBOUR, SOMEONE, Singly
from mcx.messages.base import Dialog, Request
from mcx.model.records import Binding, Device, ServerRecord
from mcx.procedures.affiliation.messages import (
    WATCHERS,
    AffiliationNotification,
    GroupNotification,
    GroupPublish,
    Renewal,
    Watcher,
)
from mcx.procedures.affiliation.owner import IS_MEMBER
from mcx.procedures.affiliation.serving import OWNERS

_Notification = AffiliationNotification | GroupNotification
_POLICY = "which groups stay within N2 is local policy"


def _listed(notification: _Notification) -> set[str]:
    if isinstance(notification, GroupNotification):
        return {
            f"{one.client} {'with' if one.expires else 'with no'} expiry"
            for one in notification.affiliations or ()
        } | {f"the user {other}" for other in notification.others}
    return {f"{one.client} as {one.status} in {one.group}" for one in notification.affiliations}


def _groups(notification: _Notification) -> set[Identity | None]:
    return {one.group for one in notification.affiliations or () if one.status != "deaffiliating"}


@compare_content.register
def _compare_publish(
    wanted: GroupPublish, observed: GroupPublish, expected: Expectation
) -> Iterator[Difference]:
    for found in compare_content.dispatch(Request)(wanted, observed, expected):
        is_policy = wanted.group_id != observed.group_id
        yield softened(found, "note", _POLICY) if is_policy else found


@compare_content.register
def _compare(wanted: _Notification, observed: _Notification, expected: Expectation) -> Iterator[Difference]:
    def wrong(text: str, cause: str) -> Difference:
        return differs(expected, "wrong-content", f"the NOTIFY {text}", f"content/{wanted.event}/{cause}")

    if (wanted.ended is None) != (observed.ended is None):
        yield wrong(
            f"says that the subscription is {'active' if observed.ended is None else 'over'}", "state"
        )
    elif wanted.ended is None:
        due, shown = _listed(wanted), _listed(observed)
        parts = [f"lists {one}" for one in sorted(shown - due)] + [
            f"lacks {one}" for one in sorted(due - shown)
        ]
        found = wrong(", and ".join(parts[:3]), expected.firing.event)
        if len(_groups(wanted)) == len(_groups(observed)) and _groups(wanted) != _groups(observed):
            yield softened(replace(found, upsets=True), "note", _POLICY)
        elif any(" as deaffiliating " not in part for part in parts):
            yield replace(found, upsets=True)
        elif parts:
            yield softened(found, "note", "a client that is deaffiliating is out of the group either way")
        if wanted.p_id not in (None, observed.p_id):
            yield wrong(f"has the p-id {observed.p_id or 'missing'}; expected that of the PUBLISH", "p-id")


def _records(request: Request, owner: Identity) -> Iterator[ServerRecord]:
    """A blank one, and one in which the request's sender is bound and its dialog is known."""
    sent: Any = request
    yield (record := ServerRecord(owner))
    if isinstance(request, Renewal):
        yield WATCHERS.put(
            record, (Watcher(name=request.name, public_id=request.public_id, hop="", uri=SOMEONE),)
        )
    elif isinstance(request, GroupNotification):
        dialog: Dialog = sent.dialog
        yield OWNERS.put(record, (replace(dialog, notifier=request.group_id),))
    else:
        device = Device(getattr(request, "client_id", None) or SOMEONE, sent.public_id, NEIGHBOUR)
        yield replace(record, bindings=(Binding(device),))


SINGLY = Singly(_records, {IS_MEMBER.name: (True, False)})
