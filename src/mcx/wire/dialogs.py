"""The headers of SUBSCRIBE and NOTIFY (RFC 6665), and the dialog that they share (RFC 3261 12)."""

from mcx.messages.base import DEFAULT_EXPIRES, Answer, Dialog, Notification
from mcx.sip.message import SipMessage
from mcx.sip.values import bare, parameters, parse_address, parse_number


def read_dialog(request: SipMessage) -> Dialog:
    """The dialog that a SUBSCRIBE or a NOTIFY starts or is in."""
    ends = [request.address(header) for header in ("from", "to")]
    subscriber, notifier = ends if request.method == "SUBSCRIBE" else reversed(ends)
    proxies = filter(None, map(parse_address, request.headers("record-route")))
    return Dialog(
        call_id=request.call_id,
        subscriber=subscriber.uri if subscriber else "",
        subscriber_tag=subscriber.parameters.get("tag", "") if subscriber else "",
        notifier=notifier.uri if notifier else "",
        notifier_tag=notifier.parameters.get("tag", "") if notifier else "",
        route=tuple(proxy.uri for proxy in proxies),
        event_id=parameters(request.header("event") or "").get("id"),
        cseq=request.cseq,
    )


def notifier_tag(dialog: Dialog) -> str:
    """It follows from the SUBSCRIBE, as in RFC 3261 8.2.7, so that the 200 and each NOTIFY agree on it."""
    # Imported here because loading OpenSSL slows the start of every command.
    import hashlib

    return dialog.notifier_tag or hashlib.sha256(dialog.name.encode(errors="replace")).hexdigest()[:16]


def dialog_refusal(held: Dialog, last_cseq: int, asked: Dialog) -> Answer | None:
    """RFC 3261 12.2.2: a request in a dialog must have our tag, and must not be older than the last."""
    if notifier_tag(held) != asked.notifier_tag:
        return Answer(status=481)
    return Answer(status=500) if asked.cseq < last_cseq else None


def read_state(notify: SipMessage) -> tuple[int | None, str | None]:
    """How long the subscription has left, and why it has ended if it has."""
    state = notify.header("subscription-state") or ""
    given = parameters(state)
    if bare(state) == "terminated":
        return None, given.get("reason", "").lower()
    return parse_number(given.get("expires")), None


def write_state(notification: Notification) -> str:
    if notification.ended is None:
        return f"active;expires={notification.expires or DEFAULT_EXPIRES}"
    return f"terminated;reason={notification.ended}" if notification.ended else "terminated"
