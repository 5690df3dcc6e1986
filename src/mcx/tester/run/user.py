"""Acts as the user of a client under test: by a command of the tester's, or by asking a person."""

import os
import subprocess

import click

from mcx.errors import InputError
from mcx.platforms import split_command
from mcx.stimuli.steps import Instruct, describe

_MOST_SECONDS = 30


def by_prompt(command: Instruct) -> None:
    try:
        click.prompt(f"Now {describe(command)}. Do that, and press Enter", "", show_default=False, err=True)
    except click.Abort:
        raise InputError("a client's cases need a person at the prompt, or --user-command") from None


def by_command(line: str, command: Instruct) -> None:
    """The action is the last argument, and its details are in the environment."""
    details = {
        "MCX_USER": command.user,
        "MCX_METHOD": command.method,
        "MCX_SYSTEM": command.system or "",
        "MCX_ARGUMENTS": " ".join(command.arguments),
        "MCX_PROFILE": "" if command.profile_index is None else str(command.profile_index),
    }
    try:
        arguments = [*split_command(line), command.command]
        # Its output goes to stderr, since stdout has the results.
        subprocess.run(arguments, env=os.environ | details, stdout=2, check=True, timeout=_MOST_SECONDS)
    except (ValueError, OSError, subprocess.SubprocessError) as error:
        raise InputError(f"--user-command: {error}") from None
