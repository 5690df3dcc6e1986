"""mcx test"""

import math
from contextlib import ExitStack, closing
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import click

from mcx.catalog.services import Edition, ServiceName
from mcx.cli import options, suites
from mcx.cli.progress import progress
from mcx.errors import InputError, located
from mcx.files import create_private
from mcx.lab.deployment import CLIENT, TRANSPORTS, Transport
from mcx.lab.loading import load_lab, parse_address
from mcx.model.stepping import Model
from mcx.render.pcap import PcapWriter
from mcx.tester.generate.generator import Generator
from mcx.tester.report.junit import junit
from mcx.tester.report.page import page
from mcx.tester.report.results import results_of
from mcx.tester.report.text import text
from mcx.tester.run.rewriting import NO_REWRITE, load_rewrite
from mcx.tester.run.runner import TIMEOUT, Runner
from mcx.tester.run.sockets import SipLink, target_of
from mcx.tester.run.user import by_command, by_prompt
from mcx.tester.suite.format import CRITERIA, Case, Criterion, Suite
from mcx.text import printable, suggestion

#: The seconds that a run may take, unless it waits for timers or for a person.
_BUDGET = 300
_NOT_REPEATED = ("patterns", "junit_file", "html_file", "pcap_file", "as_json")
_FRESH_KEYS = (
    "mcx: note: the built-in lab makes new keys in each process, so no server will accept the tester's tokens. "
    "Run `mcx init lab`, have your implementation trust its JWKS, and give `--lab lab`."
)


@click.command("test")
@click.option("--machine", type=suites.MACHINE, required=True, help="Or one that a procedure adds.")
@click.option("--target", metavar="HOST:PORT", required=True, help="The implementation's SIP address.")
@click.option("--transport", type=click.Choice(TRANSPORTS), help="[default: what the lab says of the node]")
@suites.node
@click.option("--listen", metavar="HOST:PORT", help="The address of the SIP core that the tester plays.")
@click.option("--case", "patterns", metavar="ID", multiple=True, help="Only this case; * matches anything.")
@suites.criteria
@suites.seed
@click.option("--strict", is_flag=True, help="Fail on any difference from the model, our decisions included.")
@click.option("--slow", is_flag=True, help="Also run the cases that wait for timers.")
@click.option(
    "--timeout",
    type=click.FloatRange(0, 3600, min_open=True),
    default=TIMEOUT,
    show_default=True,
    help="Seconds to wait for a message.",
)
@click.option(
    "--budget",
    type=click.FloatRange(0, min_open=True),
    help=f"Seconds after which the run stops and reports. [default: {_BUDGET}; none with --slow or a prompt]",
)
@click.option(
    "--rewrite",
    "rewrite_file",
    metavar="FILE.py",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Python that changes each message on its way out and in. It is run.",
)
@click.option("--user-command", metavar="COMMAND", help="Acts as a client's user. [default: ask at a prompt]")
@click.option("--junit", "junit_file", type=options.OUTPUT_FILE, help="Also write JUnit XML.")
@options.html
@click.option("--pcap", "pcap_file", type=options.OUTPUT_FILE, help="Record the traffic, tokens included.")
@options.service
@options.edition
@options.no_gateways
@options.lab
@options.model
@options.as_json
def command(
    machine: str,
    target: str,
    transport: Transport | None,
    node: str | None,
    listen: str | None,
    patterns: tuple[str, ...],
    criteria: tuple[Criterion, ...],
    seed: int,
    strict: bool,
    slow: bool,
    timeout: float,
    budget: float | None,
    rewrite_file: Path | None,
    user_command: str | None,
    junit_file: Path | None,
    html_file: Path | None,
    pcap_file: Path | None,
    service: ServiceName,
    edition: Edition,
    no_gateways: bool,
    lab_dir: Path | None,
    model: Model,
    as_json: bool,
) -> None:
    """Play every other role around one live implementation, and judge what it sends.

    It prints each fault once, and then how many requirements were met. Exits 1 if the standard's text or an RFC is
    broken, and 2 if the machine's main path could not be tested.

    \b
    Example:
      mcx test --lab lab --machine partner-server --target 127.0.0.1:5080 --html report.html
    """
    rewrite = load_rewrite(rewrite_file) if rewrite_file else NO_REWRITE
    lab = load_lab(lab_dir, not no_gateways)
    generator = Generator(model, lab, machine, service, edition, node)
    with located("--target"):
        hop = target_of(lab, generator.setup.node, target, transport)
    core = parse_address(listen) if listen else None
    if lab_dir is None and generator.setup.place.role == "server":
        click.echo(_FRESH_KEYS, err=True)
    suite = generator.suite(criteria or _criteria_for(patterns, machine), seed, expecting=False)
    cases = _chosen(generator, suite, patterns)
    user = partial(by_command, user_command) if user_command else by_prompt
    is_open_ended = slow or (generator.setup.node == CLIENT and not user_command)
    with ExitStack() as stack:
        tap = PcapWriter(stack.enter_context(create_private(pcap_file))).write if pcap_file else None
        link = stack.enter_context(closing(SipLink(lab, generator.peers, hop, slow, core, user, tap)))
        runner = Runner(
            suite, generator.strict_oracle if strict else generator.oracle, link, timeout, rewrite
        )
        # A bar would hide a client's prompts.
        with progress("cases", len(cases), wanted=generator.setup.node != CLIENT) as show:
            played = runner.run_all(cases, budget or (math.inf if is_open_ended else _BUDGET), show)
        results = results_of(runner, played, _repeating(click.get_current_context()))
    if junit_file:
        junit_file.write_bytes(junit(results))
    if html_file:
        html_file.write_text(page(results), encoding="utf-8")
    if as_json:
        options.echo_json(results.as_json())
    else:
        click.echo(text(results))
    if runner.is_interrupted:
        raise KeyboardInterrupt
    if results.has_failed:
        raise SystemExit(1)
    if results.why_untested:
        raise InputError(results.why_untested)


def _criteria_for(patterns: tuple[str, ...], machine: str) -> list[Criterion]:
    """The search for planted faults takes the longest, and a case that is named in full may do without it."""
    named = {pattern.removeprefix(f"{machine}/").partition("/")[0] for pattern in patterns}
    others: list[Criterion] = [one for one in CRITERIA if one != "fault"]
    return others if named and named <= set(others) else list(CRITERIA)


def _chosen(generator: Generator, suite: Suite, patterns: tuple[str, ...]) -> list[Case]:
    """The machine's name may be left off an id. A pair that the suite has only within a tour gets a case of its own."""

    def matches(name: str, pattern: str) -> bool:
        return fnmatchcase(name, pattern) or fnmatchcase(name.partition("/")[2], pattern)

    chosen: dict[str, Case] = {}
    for pattern in patterns:
        found = [case for case in suite.cases if matches(case.id, pattern)]
        if not (found := found or generator.pair_cases(partial(matches, pattern=pattern))):
            hint = suggestion(pattern, (case.id for case in suite.cases))
            raise InputError(f"the suite has no case '{printable(pattern)}'{hint}")
        chosen |= {case.id: case for case in found}
    return list(chosen.values() or suite.cases)


def _repeating(context: click.Context) -> list[str]:
    """This command line, less what chooses the cases and the reports."""
    words = ["mcx", "test"]
    # The options that choose the tables have been taken out of the command's arguments, but not out of these.
    for option in context.command.params:
        value = context.params.get(option.name or "")
        is_given = context.get_parameter_source(option.name or "") is not click.core.ParameterSource.DEFAULT
        if is_given and option.name not in _NOT_REPEATED:
            for one in value if isinstance(value, tuple) else [value]:
                words += [option.opts[0]] if one is True else [option.opts[0], str(one)]
    return words
