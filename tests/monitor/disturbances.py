"""What real networks and capture points do to correct traffic. Each disturbance makes a capture out of messages."""

import io
import re
import struct
import time
from typing import NamedTuple

from mcx.render.pcap import PcapWriter
from tests.monitor.captures import address

#: Before any token is issued, so that none grows older in a long run.
_START = int(time.time())


class Message(NamedTuple):
    time: float
    sender: str
    receiver: str
    sip: bytes

    @property
    def is_request(self):
        return not self.sip.startswith(b"SIP/")

    @property
    def link(self):
        return frozenset((self.sender, self.receiver))


class Frame(NamedTuple):
    time: float
    message: Message | None
    data: bytes


class Disturbed(NamedTuple):
    frames: list[Frame]
    #: What was done, to be shown if the test fails.
    story: str
    #: The messages that the capture no longer has.
    lost: tuple[Message, ...] = ()


def frames(messages, transport="udp", goes_on=60):
    """One for each message, 4 ms apart, and then one of other traffic."""
    writer, found = PcapWriter(stream := io.BytesIO()), []
    for number, message in enumerate([*messages, None] if goes_on else messages):
        at = stream.tell()
        if message:
            writer.write(0, address(message.sender), address(message.receiver), message.sip, transport)
        else:
            writer.write(0, ("10.0.0.1", 123), ("10.0.0.2", 123), bytes(48))
        when = _START + message.time + number * 0.004 if message else found[-1].time + goes_on
        found.append(
            Frame(max([when, *(one.time for one in found[-1:])]), message, stream.getvalue()[at + 8 :])
        )
    return found


def written(some):
    PcapWriter(stream := io.BytesIO())
    return stream.getvalue() + b"".join(
        struct.pack("<II", *divmod(round(frame.time * 1e6), 10**6)) + frame.data for frame in some
    )


def _without(messages, chance, unwanted, story):
    transport = chance.choice(["udp", "tcp"])
    kept = [frame for frame in frames(messages, transport) if not (frame.message and unwanted(frame.message))]
    return Disturbed(kept, f"{story}, over {transport}", tuple(filter(unwanted, messages)))


def drop_frame(messages, chance):
    at = chance.randrange(len(messages))
    return _without(messages, chance, lambda one: one is messages[at], f"frame {at + 1} is lost")


def drop_direction(messages, chance):
    ends = chance.choice(messages)[1:3]
    return _without(
        messages, chance, lambda one: one[1:3] == ends, f"nothing is seen from {' to '.join(ends)}"
    )


def duplicate(messages, chance):
    share, delay = chance.choice([0.2, 1]), chance.choice([0, 0.01, 0.5])
    once = frames(messages, chance.choice(["udp", "tcp"]))
    copies = [frame._replace(time=frame.time + delay) for frame in once if chance.random() < share]
    return Disturbed(sorted(once + copies, key=lambda frame: frame.time), f"copies come {delay} s later")


def cut_start(messages, chance):
    at = chance.randrange(len(messages))
    return Disturbed(frames(messages)[at:], f"it starts at frame {at + 1}", tuple(messages[:at]))


def cut_end(messages, chance):
    at = chance.randrange(len(messages)) + 1
    # The time that a missing message had to come in is lost too.
    return Disturbed(frames(messages)[:at], f"it ends at frame {at}", tuple(messages))


def shift_clock(messages, chance):
    """One capture point is at a node, and another sees the other links. It may see that node's neighbours' too."""
    node = chance.choice(sorted({message.sender for message in messages}))
    offset = chance.choice([-1, 1]) * chance.choice([0.003, 0.01, 0.02, 0.05, 0.1, 2, 45, 600, 3600])
    *seen, end = frames(messages, transport := chance.choice(["udp", "udp", "tcp"]))
    overlaps = chance.random() < 0.3
    there = [frame._replace(time=frame.time + offset) for frame in seen if node in frame.message.link]
    here = [frame for frame in seen if overlaps or node not in frame.message.link]
    merged = sorted(
        [*here, *there, end._replace(time=end.time + max(offset, 0))], key=lambda frame: frame.time
    )
    return Disturbed(
        merged, f"the clock at {node} is {offset} s off{', overlapping' * overlaps}, over {transport}"
    )


def step_clock(messages, chance):
    at, step = chance.randrange(len(messages)), chance.choice([-3600, -60, 60, 3600])
    seen = frames(messages)
    stepped = [*seen[:at], *(frame._replace(time=frame.time + step) for frame in seen[at:])]
    return Disturbed(stepped, f"the clock steps by {step} s at frame {at + 1}")


def _with_via(sip, number):
    branch = re.search(rb"branch=([^;\r]+)", sip)[1]
    start, _, rest = sip.partition(b"\r\n")
    return b"%b\r\nVia: SIP/2.0/UDP middle:5060;branch=%bp%d\r\n%b" % (start, branch, number, rest)


def _as_own(sip):
    head, blank, body = sip.partition(b"\r\n\r\n")
    return re.sub(rb"(\n(?:Call-ID|i): |branch=z9hG4bK|;tag=)", rb"\1leg", head) + blank + body


def _relayed(messages, link, nodes, forms):
    """`nodes` stand in the link, and a request has each of the `forms` in turn as it passes them."""
    for message in messages:
        if message.link != link:
            yield message
            continue
        path = [min(link), *nodes, max(link)]
        legs = list(zip(path[::2], path[1::2], strict=True))
        if message.sender != path[0]:
            legs = [leg[::-1] for leg in reversed(legs)]
        for leg, form in zip(legs, forms(message), strict=True):
            yield Message(message.time, *leg, form)


def add_proxy(messages, chance):
    link, passes = chance.choice(messages).link, chance.choice([1, 1, 3])

    def forms(message):
        found = [message.sip]
        for number in range(passes):
            found.append(_with_via(found[-1], number))
        return found if message.is_request else found[::-1]

    relayed = list(_relayed(messages, link, ["proxy"] * 2 * passes, forms))
    return Disturbed(frames(relayed), f"a proxy takes {passes} turns between {sorted(link)}")


def through_b2bua(messages, link, sides):
    def forms(message):
        both = [message.sip, _as_own(message.sip)]
        return both if message.sender == min(link) else both[::-1]

    return list(_relayed(messages, link, sides, forms))


def add_b2bua(messages, chance):
    link, sides = chance.choice(messages).link, chance.choice([["border", "border"], ["outside", "inside"]])
    relayed = through_b2bua(messages, link, sides)
    return Disturbed(frames(relayed), f"a B2BUA at {sides} stands between {sorted(link)}")


DISTURBANCES = (
    drop_frame, drop_direction, duplicate, cut_start, cut_end, shift_clock, step_clock, add_proxy, add_b2bua,
)  # fmt: skip
