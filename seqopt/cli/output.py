"""Results on standard output, progress on standard error, and figures in files."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from seqopt.base.errors import InputError
from seqopt.cli.fitting import in_blocks, width_of, wrapped

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@contextmanager
def progress_bar() -> Iterator[Any]:
    """A `progress` callback. It draws a bar on a terminal, and nothing elsewhere."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    from seqopt.base.checks import quiet

    console = Console(stderr=True)
    if not console.is_terminal:
        yield quiet
        return
    columns = *Progress.get_default_columns()[:-1], TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True)
    tasks: dict[str, Any] = {}

    def show(name: str, done: float, total: float | None) -> None:
        if name not in tasks:
            for task in tasks.values():
                bar.remove_task(task)
            tasks.clear()
            tasks[name] = bar.add_task(name, total=total)
        bar.update(tasks[name], completed=done)

    with bar:
        yield show


def say(text: str) -> None:
    print(wrapped(text, width_of(sys.stdout)))


def tell(text: str) -> None:
    print(wrapped(text, width_of(sys.stderr)), file=sys.stderr)


class _Teller(logging.Handler):
    """Looks up standard error for each line: a progress bar replaces it, to print above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(f"[{record.relativeCreated / 1000:6.2f} s] {record.getMessage()}")


def show_log(count: int) -> None:
    """Show one more level of the library's log for each of `count` flags: INFO, then DEBUG."""
    log = logging.getLogger("seqopt")
    for _ in range(count):
        if any(isinstance(handler, _Teller) for handler in log.handlers):
            log.setLevel(logging.DEBUG)
        else:
            log.addHandler(_Teller())
            log.setLevel(logging.INFO)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(table: Any, as_json: bool, as_csv: bool = False) -> None:
    from seqopt.base.table import Table

    if as_json or as_csv:
        print(table.to_json() if as_json else table.to_csv(), end="")
        return
    # Messages are too long for a column.
    rows = ({k: v for k, v in row.items() if k not in ("message", "case")} for row in table)
    print(in_blocks(Table(rows), width_of(sys.stdout)))
    for message in dict.fromkeys(row.get("message") for row in table):
        if message:
            say(f"- {message}")


def check_outputs(*paths: Path | None, plot: Path | None = None, inputs: Any = ()) -> None:
    """Refuse a bad destination before the work, not after."""
    from seqopt.base.files import writable

    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"Cannot tell the format of {plot}. End it in {', '.join(_PICTURES)}.")
    targets = [writable(path) for path in (*paths, plot) if path is not None]
    sources = {Path(path).resolve() for path in inputs}
    if len({*targets, *sources}) < len(targets) + len(set(inputs)):
        raise InputError("One file is named twice, and would be overwritten. Use different names.")


@contextmanager
def figure(path: Path, width: float = 6.4, height: float = 4.2) -> Iterator[Any]:
    """A Matplotlib figure that needs no display and is saved at the end of the block."""
    from matplotlib.figure import Figure

    from seqopt.base.files import atomic

    drawn = Figure((width, height), layout="constrained")
    yield drawn
    with atomic(path, binary=True) as file:
        drawn.savefig(file, format=path.suffix[1:].lower(), dpi=120)
