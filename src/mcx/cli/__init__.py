"""The `mcx` command. Each subcommand is a module here with a `command`, imported only when it is used.

It may import anything, and holds no logic but that of options and output.
"""

import atexit
import gc
import importlib
import os
import signal
import sys
from typing import Any

import click

from mcx.errors import InputError
from mcx.text import printable

COMMANDS = ("run", "validate", "explain", "diagram", "verify", "init", "token", "keys", "serve", "generate",
            "test", "mutate", "check", "draft")  # fmt: skip


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"mcx.cli.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        # Importing, reading and searching make very many objects and hardly a cycle, so collections find nothing.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        try:
            return super().invoke(ctx)
        except (KeyboardInterrupt, click.Abort):
            # click would exit 1, which here means that a fault was found.
            click.echo("mcx: interrupted", err=True)
            raise SystemExit(128 + signal.SIGINT) from None
        except BrokenPipeError:
            # The reader has gone, as `head` does; keep Python from complaining as it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except InputError as error:
            _complain(str(error))
        except OSError as error:
            _complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        except Exception as error:
            # Imported here, since no command that goes well needs it.
            from mcx.registry import blamed_on_proposal

            if not (failure := blamed_on_proposal(error)):
                raise
            _complain(failure)
        raise SystemExit(2)


def _complain(problem: str) -> None:
    click.echo(f"mcx: error: {printable(problem)}", err=True)


@click.group(cls=_Commands, name="mcx", context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="mcx-spec", message="mcx %(version)s")
def main() -> None:
    """Service authorisation and migration in MCPTT, MCVideo and MCData, as running state machines.

    Exit status: 0 all is well; 1 the input was read and something is wrong with it; 2 it could not be read,
    or the call is wrong; 130 interrupted.
    """
