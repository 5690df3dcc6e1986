"""`mcx explain`: says what any name that a command prints stands for."""

import shutil
import textwrap
from collections.abc import Iterator

import click
from click.core import ParameterSource

from mcx.catalog.services import EDITIONS, SERVICES, ServiceName, services
from mcx.cli import options
from mcx.errors import InputError
from mcx.judge.alternatives import alternatives, with_rules
from mcx.judge.requirements import listed, requirement, requirements
from mcx.model.proposals.loading import builtin_proposals
from mcx.model.stepping import Model, load_model
from mcx.render.explanations import explanations, look_up
from mcx.render.explanations.explanation import Explanation, basis_in_words
from mcx.render.explanations.proposals import noting_proposed
from mcx.render.explanations.tools import of_alternatives, of_guarantees, of_properties, of_requirements
from mcx.text import printable, suggestion
from mcx.verify.properties import PROPERTIES, WAYS

_WIDEST = 100
_MOST_SUGGESTIONS = 6
_HEADINGS = {"findings": "Defects, races and decisions"}


@click.command("explain")
@click.argument("what", nargs=-1, required=True)
@options.service
@options.model
@options.as_json
@click.pass_context
def command(
    context: click.Context,
    what: tuple[str, ...],
    service: ServiceName,
    model: Model,
    as_json: bool,
) -> None:
    """Say what a name means: a clause, or anything that a command prints.

    WHAT may be a clause, a requirement, a rule in brackets, a property, a message's label, a status or warning
    code, a header, an element, a few words from a MESSAGE kind's name, a machine, state, transition, guard or
    action, or a defect, race or decision. A name that MCPTT lacks is looked for in the other services, unless
    you give --service, and then in the built-in proposals. With --json, each answer is one line.

    \b
    Examples:
      mcx explain 7.3.3
      mcx explain bare-text
      mcx explain 403, warning 101
      mcx explain 228 --service mcdata
      mcx explain partner-mcptt-id
      mcx explain location reporting
      mcx explain refused-migration
      mcx explain partner-server/awaiting-primary
    """
    chosen = context.get_parameter_source("service") is not ParameterSource.DEFAULT
    for place, explanation in enumerate(_find(" ".join(what), service, chosen, model)):
        if as_json:
            options.echo_json(explanation)
        else:
            click.echo(("\n" if place else "") + "\n".join(_lines(explanation)))


def everything(service: ServiceName, model: Model) -> list[Explanation]:
    carried = (
        one
        for name in model.tables
        for edition in EDITIONS
        for one in requirements(model, name, service, edition)
    )
    steps = (f"{clause.id}/{step.id}" for clause in model.clauses.values() for step in clause.steps)
    found = [
        *explanations(service, with_rules(model)),
        *of_properties(PROPERTIES, WAYS, service),
        *of_requirements([*carried, *(requirement(name, service) for name in (*steps, *listed()))], service),
        *of_guarantees(service),
        *of_alternatives(alternatives().values(), service),
    ]
    return noting_proposed(found, model)


def _find(what: str, service: ServiceName, chosen: bool, model: Model) -> list[Explanation]:
    known: list[Explanation] = []
    for tried in dict.fromkeys((service, *SERVICES)):
        among = everything(tried, model)
        found = look_up(what, among)
        if found and chosen and tried != service:
            raise InputError(f"{what!r} is not known in {services()[service].title}; try --service {tried}")
        if found:
            return found
        if tried == service or not chosen:
            known += among
    for name in () if model.proposal else builtin_proposals():
        if found := look_up(what, everything(service, load_model(None, name))):
            return found
    subjects = "clause, rule, code, element, transition or other name that mcx knows"
    raise InputError(f"{what!r} is no {subjects}{_near(what, known)}")


def _near(what: str, known: list[Explanation]) -> str:
    # A short name is enough to ask by, and the likelier one to have been meant.
    names = {found.aliases[0] if found.subject in ("state", "transition") else found.id for found in known}
    names |= {alias for found in known if found.subject == "event" for alias in found.aliases[:1]}
    containing = sorted(
        (name for name in names if what.casefold() in name.casefold()), key=lambda n: (len(n), n)
    )
    if len(what) > 1 and containing:
        short = [name for name in containing[1:_MOST_SUGGESTIONS] if len(name) < _WIDEST // 2]
        return f"; did you mean {' or '.join([containing[0], *short])}?"
    return suggestion(what, names)


def _lines(explanation: Explanation) -> Iterator[str]:
    yield click.style(printable(explanation.title), bold=True)
    yield from _wrap(explanation.summary, "  ", "  ")
    basis = {"basis": [basis_in_words(explanation.basis)]} if explanation.basis else {}
    for heading, lines in (basis | explanation.details).items():
        yield ""
        yield f"  {_HEADINGS.get(heading) or heading.replace('-', ' ').capitalize()}"
        for line in lines:
            yield from _wrap(line, "    ", "      " if len(lines) > 1 else "    ")


def _wrap(text: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        printable(" ".join(text.split())),
        min(shutil.get_terminal_size().columns, _WIDEST),
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
