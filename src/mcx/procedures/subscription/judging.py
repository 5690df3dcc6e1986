"""What a NOTIFY of the settings must show, and what a capture may have missed of a subscription."""

from collections.abc import Iterator

from msgspec.structs import replace

from mcx.judge.differences import Difference, Expectation, compare_content, differs
from mcx.judge.requirements import ground_in, shown
from mcx.judge.unseen import NEIGHBOUR, SOMEONE, Evidence, after_sending, earlier_records
from mcx.model.records import Device, ServerRecord, Subscriber
from mcx.procedures.subscription.messages import Resubscribe, SettingsNotification


@compare_content.register
def _compare(
    wanted: SettingsNotification, observed: SettingsNotification, expected: Expectation
) -> Iterator[Difference]:
    if (wanted.ended is None) != (observed.ended is None):
        text = f"the NOTIFY says that the subscription is {'active' if observed.ended is None else 'over'}"
        yield differs(expected, "wrong-content", text, "content/subscription-state")
        return
    due, held = ({one.client_id: one.settings for one in each.clients} for each in (wanted, observed))
    if due.keys() != held.keys():
        text = f"the NOTIFY does not list just the clients that have settings: it has {len(held)}, for {len(due)}"
        yield differs(expected, "wrong-content", text, "content/clients")
    for rule in shown():
        for client in (client for client in due if client in held):
            want, got = (getattr(settings[client], rule.setting) for settings in (due, held))
            if want is not None and got != want:
                is_firm = got is not None or not rule.may_be_absent
                text = f"the NOTIFY shows the {rule.setting.replace('_', ' ')} {got or 'as unset'}; expected {want}"
                ground = ground_in(rule.requirement, expected.service) if is_firm else None
                yield differs(expected, "wrong-content", text, f"content/{rule.setting}", ground)


@earlier_records.register
def _before_resubscribe(request: Resubscribe, record: ServerRecord, evidence: Evidence) -> list[ServerRecord]:
    """A server may end a subscription at any time, and one that it holds may be older than the capture."""
    subscriber = Subscriber(Device(SOMEONE, request.public_id, NEIGHBOUR))
    others = tuple(held for held in record.subscribers if held.name != subscriber.name)
    return [record, *(replace(record, subscribers=kept) for kept in (others, (*others, subscriber)))]


@after_sending.register
def _after_notify(sent: SettingsNotification, record: ServerRecord, client: str | None) -> ServerRecord:
    """A NOTIFY may say that its subscription is over, for a reason that only the server knows."""
    if sent.ended is None:
        return record
    return replace(record, subscribers=tuple(held for held in record.subscribers if held.name != client))
