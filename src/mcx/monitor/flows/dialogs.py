"""Holds each NOTIFY to the tags of the dialog whose Call-ID it has (RFC 3261 12.2.1.1)."""

from mcx.judge.differences import Difference, softened
from mcx.messages.base import Notification, Subscription
from mcx.monitor.flows.flow import CallFlow
from mcx.sip.faults import quote, rfc_finding


def judge_dialogs(flow: CallFlow) -> None:
    user = flow.user
    #: By the name of each dialog, the tag in the notifier's 2xx.
    notifier_tags: dict[str, str] = {}
    for hop, (_, message, _) in user.hops if user.dialogs else ():
        if isinstance(message, Subscription) and message.dialog and hop.response and hop.is_accepted:
            notifier_tags.setdefault(message.dialog.name, hop.response.to_tag)
        if not (isinstance(message, Notification) and (dialog := message.dialog)):
            continue
        subscribers = user.dialogs.get(dialog.call_id, {})
        if subscribers and dialog.subscriber_tag not in subscribers:
            found = _mismatch("To", dialog.subscriber_tag, next(iter(subscribers)))
            why = "it was not refused, so its dialog may be older than the capture"
            flow.report(
                found if hop.response and not hop.is_accepted else softened(found, "warning", why), hop
            )
        elif (tag := notifier_tags.get(dialog.name)) and tag != dialog.notifier_tag:
            why = "a SUBSCRIBE that was forked starts several dialogs (RFC 6665 4.1.4)"
            flow.report(softened(_mismatch("From", dialog.notifier_tag, tag), "warning", why), hop)


def _mismatch(header: str, got: str, wanted: str) -> Difference:
    problem = f"the {header} tag of this NOTIFY is {quote(got)}, and that of its dialog {quote(wanted)}"
    return Difference(rfc_finding("dialog-mismatch", "RFC 3261 12.2.1.1", problem, None), f"dialog/{header}")
