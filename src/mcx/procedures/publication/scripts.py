"""The steps of RFC 3903 6, one after another, and whether a publication that has ended is gone."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from mcx.messages.base import DEFAULT_EXPIRES, Invalid
from mcx.procedures.authorisation.stimuli import MACHINE, authorise
from mcx.procedures.publication.messages import PublishRemoval
from mcx.procedures.publication.stimuli import change_settings, log_off, refresh
from mcx.stimuli.alphabets import BRIEF
from mcx.stimuli.scripts import Again, Script, Step
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import FORMER, Ask, Wait
from mcx.stimuli.variations import NO_EXPIRES, PUBLISH_FAULTS


def sequences(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    if setup.machine != MACHINE:
        return
    first, second = setup.device(1), authorise(setup.device(2), "publish")
    start, again, former = authorise(first, "publish"), refresh(first), FORMER + first.tag
    stale = authorise(first, "publish", ", with a stale entity tag", if_match=former)
    yield "publish+stale-tag-then-another-client", [stale, second]
    outdated = refresh(first, " with the entity tag before its last", if_match=former)
    for name, renewal in (
        ("refresh", again),
        ("modification", change_settings(first, ", with its entity tag", if_match=first.tag)),
        ("authorisation", authorise(first, "publish", ", with its entity tag", if_match=first.tag)),
    ):
        yield f"{name}-renews-tag", [start, renewal, again, outdated]
    yield "removal-ends-publication", [start, log_off(first), again]
    removal = PublishRemoval(public_id=first.public_id, if_match=former)
    yield (
        "stale-removal-ends-nothing",
        [start, first.sends("removes its publication with a stale entity tag", removal), again],
    )
    for seconds in (DEFAULT_EXPIRES, 120):
        yield f"lifetime-of-{seconds}", [authorise(first, "publish", f", for {seconds} s", expires=seconds)]
    yield (
        "lifetime-unstated",
        [replace(start, says=f"{start.says}, with no Expires", variation=NO_EXPIRES), again],
    )
    for name, (how, requirement, _) in PUBLISH_FAULTS.items():
        says, taken_as = f"{first.name} sends a PUBLISH {how}", Invalid(method="PUBLISH", reason=requirement)
        yield name, [start, replace(again, says=says, variation=name, taken_as=taken_as)]
    yield "log-off-after-register", [authorise(first, "register"), start, log_off(first), second]


def scripts(setup: Setup) -> Iterator[Script]:
    if setup.machine != MACHINE:
        return
    first = setup.device(1)
    start, again = authorise(first, "publish"), refresh(first)
    yield Script("ended-is-ended", "removal", [start, log_off(first), again])
    second = setup.device(2)
    brief, other = (authorise(one, "publish", f", for {BRIEF} s", expires=BRIEF) for one in (first, second))
    expiry: list[Step] = [brief, Wait(BRIEF), again]
    if setup.lab.supports.several_devices and setup.limit != 1:
        # The same wait shows whether a refresh has prolonged another client's publication.
        expiry = [other, refresh(second), *expiry[:2], refresh(second), again]
    yield Script("ended-is-ended", "expiry", expiry)
    yield Script("retransmission-absorbed", "refresh", [start, again, Again()])
    yield Script("retransmission-absorbed", "removal", [start, log_off(first), Again()])


def trials(setup: Setup) -> Iterator[tuple[str, Sequence[Ask]]]:
    first = setup.device(1)
    for method in setup.methods[:1] if setup.machine == MACHINE else ():
        yield "settings-only", [authorise(first, method), change_settings(first)]
