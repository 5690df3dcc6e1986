"""mcx check"""

from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, cast

import click

from mcx.cli import keys as key_options
from mcx.cli import options
from mcx.cli.progress import progress
from mcx.errors import InputError
from mcx.files import create_private
from mcx.messages.finding import Finding
from mcx.model.stepping import Model
from mcx.monitor.context import Options
from mcx.monitor.files import Copy, check_files, options_for
from mcx.monitor.report import Report
from mcx.platforms import available_cores
from mcx.render.pages import report_page
from mcx.security.keyring import Keyring
from mcx.text import printable


@click.command("check")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--user", "users", metavar="ID", multiple=True, help="Only this user or public identity.")
@click.option(
    "--lab", "lab_dir", type=options.LAB_DIRECTORY, help="A lab whose keys, limits and profiles are in force."
)
@click.option("--together", is_flag=True, help="Judge the files as one event, seen from several points.")
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@key_options.option
@options.model
@options.html
@click.option(
    "--pcap",
    "pcap_file",
    type=options.OUTPUT_FILE,
    help="Also write the messages as a capture, with their elements decrypted and their tokens masked.",
)
@click.option(
    "--jobs", type=click.IntRange(min=1), help="The most cores to use for a large file. [default: all]"
)
@options.show_tokens
@options.as_json
def command(
    files: tuple[str, ...],
    users: tuple[str, ...],
    lab_dir: Path | None,
    together: bool,
    strict: bool,
    keys: Keyring,
    model: Model,
    html_file: Path | None,
    pcap_file: Path | None,
    jobs: int | None,
    show_tokens: bool,
    as_json: bool,
) -> None:
    """Judge captures and logs: who broke which clause, at which frame. A FILE of - is standard input.

    It reads pcap and pcapng, gzipped or not, and SIP saved as text. Exits 1 if it finds an error, and 2 if a
    file holds no SIP that it can read.

    \b
    Examples:
      mcx check interop.pcapng
      mcx check --user sip:roamer@a.example --html report.html interop.pcapng
      mcx check --together access.pcap core.pcap
      mcx check --keys keys.toml --pcap readable.pcap protected.pcapng
    """
    _refuse_to_overwrite(files, html_file, pcap_file)
    lab = None
    if lab_dir:
        # A check with no lab need not wait for the libraries that verify tokens.
        from mcx.lab.loading import load_lab

        lab = load_lab(lab_dir)
    cores = min(available_cores(), jobs or available_cores())
    if jobs and jobs > cores:
        click.echo(f"mcx: note: --jobs {jobs} cannot be honoured: here mcx can use only {cores}", err=True)
    chosen = options_for(model, lab, keys, users, charts=html_file is not None, cores=cores)
    reports, status = [], 0
    with ExitStack() as stack:
        copy = Copy(stack.enter_context(create_private(pcap_file)), keys, show_tokens) if pcap_file else None
        for group in [files] if together else [(file,) for file in files]:
            if (report := _check(group, chosen, copy, show_tokens, as_json)) is None:
                status = 2
                continue
            reports += [report] * bool(html_file)
            status = max(status, report.has("error") or (strict and report.has("warning")))
    if html_file and reports:
        sections = [section for report in reports for section in report.sections()]
        with create_private(html_file) if show_tokens else html_file.open("wb") as page:
            page.write(report_page("Capture check", "", sections).encode(errors="replace"))
    raise SystemExit(int(status))


def _refuse_to_overwrite(files: tuple[str, ...], *outputs: Path | None) -> None:
    for output in outputs:
        if (
            output
            and output.is_file()
            and any(Path(file).exists() and output.samefile(file) for file in files)
        ):
            raise InputError(f"{output} is one of the files to check; write to another")


def _open(stack: ExitStack, file: str) -> BinaryIO:
    try:
        return cast(BinaryIO, stack.enter_context(click.open_file(file, "rb")))
    except OSError as error:
        raise InputError(f"{click.format_filename(file)}: {error.strerror}") from None


def _check(
    files: tuple[str, ...], chosen: Options, copy: Copy | None, show_tokens: bool, as_json: bool
) -> Report | None:
    """Prints the report, or why there is none. The other files are still worth checking."""
    name = " + ".join(map(click.format_filename, files))
    try:
        with ExitStack() as stack:
            streams = {click.format_filename(file): _open(stack, file) for file in files}
            size = None if "-" in files else sum(Path(file).stat().st_size for file in files) or None
            show = stack.enter_context(progress(printable(name), size))
            report = check_files(streams, chosen, show_tokens, show, copy)
    except InputError as error:
        click.echo(f"mcx: error: {printable(str(error))}", err=True)
        if as_json:
            unreadable = Finding("error", "unreadable", "", str(error))
            options.echo_json({"file": name, "messages": 0, "findings": [unreadable]})
        return None
    if as_json:
        options.echo_json(report.checked())
    else:
        click.echo(report.text())
    return report
