"""mcx test"""

import math
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import click

from mcx.catalog.services import Edition, ServiceName
from mcx.cli import options, suites
from mcx.cli.progress import progress
from mcx.cli.selection import Selected, declared, every_machine, named_machines, node_at, select
from mcx.errors import InputError, located
from mcx.files import create_private
from mcx.lab.deployment import CLIENT, TRANSPORTS, Transport
from mcx.lab.loading import load_lab, parse_address
from mcx.live.transport import Tap
from mcx.model.stepping import Model
from mcx.render.pcap import PcapWriter
from mcx.report.baseline import Baseline, load_baselines
from mcx.report.junit import junit
from mcx.report.page import page
from mcx.report.results import Results, results_of
from mcx.report.run import Conditions, Run
from mcx.report.text import text
from mcx.tester.generate.generator import Generator
from mcx.tester.run.rewriting import NO_REWRITE, load_rewrite
from mcx.tester.run.runner import TIMEOUT, Runner
from mcx.tester.run.sockets import SipLink, target_of
from mcx.tester.run.user import by_command, by_prompt
from mcx.tester.suite.format import Criterion

#: The seconds that one machine's cases may take, unless it waits for timers or for a person.
_BUDGET = 300
_REPORTS = ("junit_file", "html_file", "pcap_file", "as_json")
_CHOOSERS = ("machines", "patterns", "baseline_file")
_FRESH_KEYS = (
    "mcx: note: the built-in lab makes new keys in each process, so no server will accept the tester's tokens. "
    "Run `mcx init lab`, have your implementation trust its JWKS, and give `--lab lab`."
)


@click.command("test")
@click.option(
    "--machine",
    "machines",
    type=suites.MACHINE,
    multiple=True,
    help="Or one that a procedure adds. May be repeated. [default: all that the node runs]",
)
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
    help=f"Seconds for each machine, after which it stops. [default: {_BUDGET}; none with --slow or a prompt]",
)
@click.option(
    "--rewrite",
    "rewrite_file",
    metavar="FILE.py",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Python that changes each message on its way out and in. It is run.",
)
@click.option("--user-command", metavar="COMMAND", help="Acts as a client's user. [default: ask at a prompt]")
@click.option(
    "--baseline",
    "baseline_file",
    metavar="REPORT.json",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="What an earlier run printed with --json. Fail only on faults that are not in it.",
)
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
    machines: tuple[str, ...],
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
    baseline_file: Path | None,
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

    It prints each fault once, and then how many requirements were met. Exits 1 on an error that is neither waived nor
    in the baseline, and 2 if a machine's main path could not be tested.

    \b
    Example:
      mcx test --lab lab --target 127.0.0.1:5080 --html report.html
    """
    rewrite = load_rewrite(rewrite_file) if rewrite_file else NO_REWRITE
    baselines = load_baselines(baseline_file) if baseline_file else None
    lab = load_lab(lab_dir, not no_gateways)
    core = parse_address(listen) if listen else None
    with located("--target"):
        address = parse_address(target)

    def make(machine: str, node: str | None) -> Generator:
        return Generator(model, lab, machine, service, edition, node)

    left_out: dict[str, str] = {}
    if machines:
        generators = named_machines(make, machines, node, node_at(lab, address))
    else:
        generators, left_out = every_machine(make, model, lab, node or node_at(lab, address))
    setup = generators[0].setup
    with located("--target"):
        hop = target_of(lab, setup.node, target, transport)
    if lab_dir is None and setup.place.role == "server":
        click.echo(_FRESH_KEYS, err=True)
    selection = select(generators, criteria, patterns, seed)
    if not (machines or patterns):
        selection, undeclared = declared(selection)
        left_out |= undeclared

    context = click.get_current_context()
    conditions = Conditions(
        target=target,
        transport=hop.transport,
        command=_words(context, _REPORTS),
        timeout=timeout,
        is_slow=slow,
        selection=(*criteria, *patterns),
        tables=str(context.params["machines_dir"] or ""),
        rewrite=str(rewrite_file or ""),
        baseline=str(baseline_file or ""),
    )
    user = partial(by_command, user_command) if user_command else by_prompt
    is_open_ended = slow or (setup.node == CLIENT and not user_command)

    def play(selected: Selected, tap: Tap | None) -> tuple[Results, bool]:
        generator, suite, cases = selected
        oracle = generator.strict_oracle if strict else generator.oracle
        with closing(SipLink(lab, generator.peers, hop, slow, core, user, tap)) as link:
            runner = Runner(suite, oracle, link, timeout, rewrite)
            # A bar would hide a client's prompts.
            with progress(suite.machine, len(cases), wanted=setup.node != CLIENT) as show:
                played = runner.run_all(cases, budget or (math.inf if is_open_ended else _BUDGET), show)
        repeat = _words(context, (*_REPORTS, *_CHOOSERS))
        repeat[2:2] = ["--machine", suite.machine]
        if not node and len(machines) != 1:
            repeat += ["--node", suite.node]
        baseline = None if baselines is None else baselines.get(suite.machine, Baseline(()))
        return results_of(runner, played, repeat, baseline), runner.is_interrupted

    with ExitStack() as stack:
        tap = PcapWriter(stack.enter_context(create_private(pcap_file))).write if pcap_file else None
        parts, abandoned, is_interrupted = _in_turn(selection, partial(play, tap=tap))
    run = Run(parts, conditions, left_out, abandoned)
    _write(run, junit_file, html_file, as_json)
    if is_interrupted:
        raise KeyboardInterrupt
    if run.verdict == "fail":
        raise SystemExit(1)
    if run.verdict == "inconclusive":
        raise InputError(run.why_untested)


def _in_turn(
    selection: list[Selected], play: Callable[[Selected], tuple[Results, bool]]
) -> tuple[list[Results], dict[str, str], bool]:
    """The results, why each other machine has none, and whether Ctrl-C came. What is done is never lost."""
    first, is_interrupted = play(selection[0])
    parts, abandoned = [first], {}
    for selected in selection[1:]:
        reason = "the run was interrupted"
        try:
            if not is_interrupted:
                results, is_interrupted = play(selected)
                parts.append(results)
                continue
        except KeyboardInterrupt:
            is_interrupted = True
        except InputError as error:
            reason = str(error)
        abandoned[selected.suite.machine] = reason
    return parts, abandoned, is_interrupted


def _write(run: Run, junit_file: Path | None, html_file: Path | None, as_json: bool) -> None:
    if junit_file:
        junit_file.write_bytes(junit(run))
    if html_file:
        html_file.write_text(page(run), encoding="utf-8")
    if as_json:
        for value in run.as_json():
            options.echo_json(value)
    else:
        click.echo(text(run))
    for warning in run.warnings():
        click.echo(f"mcx: warning: {warning}", err=True)


def _words(context: click.Context, without: Collection[str]) -> list[str]:
    """This command line, less some of its options."""
    words = ["mcx", "test"]
    # The options that choose the tables have been taken out of the command's arguments, but not out of these.
    for option in context.command.params:
        value = context.params.get(option.name or "")
        is_given = context.get_parameter_source(option.name or "") is not click.core.ParameterSource.DEFAULT
        if is_given and option.name not in without:
            for one in value if isinstance(value, tuple) else [value]:
                words += [option.opts[0]] if one is True else [option.opts[0], str(one)]
    return words
