"""The `seqopt` command and its exit codes."""

import atexit
import gc
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from seqopt import __version__
from seqopt.base.errors import InputError, SeqoptError
from seqopt.cli import designing, paper, running, solving
from seqopt.cli.options import Verbose
from seqopt.cli.output import tell

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    designing.design,
    running.run,
    running.table,
    running.simulate,
    solving.compare,
    designing.sweep,
    solving.export,
    solving.solvers,
    paper.paper,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"seqopt {__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
    verbose: Verbose = 0,
) -> None:
    """Design optimal sequential hypothesis tests, and run them on data.

    Exit codes: 0 done, 1 no certified answer, 2 bad input, 3 no decision yet, 130 interrupted.
    """


def _warn(message: Any, *_: Any, **__: Any) -> None:
    tell(f"Warning: {message}")


def main() -> None:
    warnings.showwarning = _warn
    # The libraries' objects live to the end. Scanning them takes a fifth of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # So that `kill` cleans up child processes and drafts as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="seqopt")
    except SeqoptError as error:
        tell(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("Error: Out of memory. Use a coarser grid or a shorter horizon.")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
