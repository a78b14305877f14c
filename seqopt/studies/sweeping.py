"""Many designs, on any executor, with results that survive an interruption."""

import csv
import hashlib
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import loky
import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Progress, quiet, shown
from seqopt.base.errors import InputError, SeqoptWarning
from seqopt.base.files import PathLike, writable
from seqopt.base.table import Table
from seqopt.processes.hypotheses import Hypotheses, as_measure, as_model, carrier_of, rehearsal
from seqopt.studies.cases import labelled, several
from seqopt.studies.designing import design

Row = dict[str, Any]
_NUMBERS = ("target_alpha", "target_beta", "alpha", "beta", "run_length", "lambda0", "lambda1")
_COLUMNS = ("model", *_NUMBERS[:2], "solver", "status", *_NUMBERS[2:], "message", "case")
_MAX_BYTES = 64 * 2**20


@dataclass(frozen=True)
class _Case:
    key: str
    label: str
    model: Hypotheses
    settings: dict[str, Any]

    def row(self, **found: Any) -> Row:
        given = self.settings
        head = self.label, given["alpha"], given["beta"], given["solver"]
        return dict(itertools.zip_longest(_COLUMNS, head)) | found | {"case": self.key}

    def failed(self, error: BaseException) -> Row:
        message = str(error) or type(error).__name__
        return self.row(status=getattr(error, "status", "failed"), message=message)


def sweep(
    models: Any,
    *,
    targets: Any,
    solvers: Any = "auto",
    under: Any = "h0",
    horizon: int | None = None,
    randomize: bool = False,
    time_limit: float | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
    progress: Progress = quiet,
) -> Table:
    """Design a test for each model × target × solver. A failure is a row, not an error.

    `targets` lists numbers (α = β) or pairs. Without an `executor`, `workers` local processes do
    the work; 1 means this process. `out` is a CSV file that is kept up to date, and a sweep
    that finds it there skips the cases that it has already solved.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {shown(executor)}. "
            "For Dask, pass client.get_executor()."
        )
    workers = checks.whole("workers", loky.cpu_count() if workers is None else workers, 1)
    pairs = [_pair(target) for target in several("targets", targets)]
    cases = []
    for (label, model), (alpha, beta), solver in itertools.product(
        labelled(models), pairs, several("solvers", solvers)
    ):
        identity = (
            label,
            _fingerprint(as_model(model), under),
            alpha,
            beta,
            solver,
            horizon,
            randomize,
        )
        settings = {"alpha": alpha, "beta": beta, "solver": solver, "under": under}
        settings |= {"horizon": horizon, "randomize": randomize, "time_limit": time_limit}
        key = "c" + hashlib.sha256(repr(identity).encode()).hexdigest()[:15]
        cases.append(_Case(key, label, model, settings))
    rows = {} if out is None else _read(out)
    todo = {case.key: case for case in cases if rows.get(case.key, {}).get("status") != "optimal"}
    order = dict.fromkeys([*rows, *todo])
    done = itertools.count(len(cases) - len(todo))

    def record(row: Row) -> None:
        rows[row["case"]] = row
        if out is not None:
            Table(rows[key] for key in order if key in rows).to_csv(out)
        progress("Sweeping", next(done), len(cases))

    progress("Sweeping", next(done), len(cases))
    _distribute(list(todo.values()), executor, workers, record)
    return Table(rows[case.key] for case in cases)


def _distribute(
    cases: list[_Case], executor: Executor | None, workers: int, record: Callable[[Row], None]
) -> None:
    if executor is None and (workers == 1 or not cases):
        for case in cases:
            record(_solve(case))
    elif executor is not None:
        for case, error in _gather(executor, cases, record):
            record(case.failed(error))
    else:
        with _processes(min(workers, len(cases))) as pool:
            lost = _gather(pool, cases, record)
        # One worker's death breaks the whole pool, so each case that was left gets its own.
        for case, _ in lost:
            with _processes(1) as pool:
                for _, error in _gather(pool, [case], record):
                    record(case.failed(error))


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    """loky neither forks, which can deadlock Pyomo, nor runs the caller's script again."""
    pool = loky.ProcessPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _gather(
    executor: Executor, cases: list[_Case], record: Callable[[Row], None]
) -> list[tuple[_Case, Exception]]:
    """Record what finishes, and return the cases that a broken executor lost."""
    futures, lost = {}, []
    try:
        for case in cases:
            try:
                futures[executor.submit(_solve, case)] = case
            except BrokenExecutor as error:
                lost.append((case, error))
            except Exception as error:  # it could not be sent
                record(case.failed(error))
        for future in as_completed(futures):
            try:
                row = future.result()
            except BrokenExecutor as error:
                lost.append((futures[future], error))
                continue
            except Exception as error:
                row = futures[future].failed(error)
            record(row)
    finally:
        for future in futures:
            future.cancel()
    return list(lost)


def _solve(case: _Case) -> Row:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SeqoptWarning)  # the notes repeat them
            best = design(case.model, **case.settings)
    except Exception as error:  # a user's process may raise anything
        return case.failed(error)
    figures = best.alpha, best.beta, best.run_length, *best.multipliers
    # Later digits depend on the machine and its number of threads.
    rounded = {name: float(f"{x:.8g}") for name, x in zip(_NUMBERS[2:], figures, strict=True)}
    return case.row(status="optimal", message=" ".join(best.notes) or None, **rounded)


def _pair(target: Any) -> checks.Pair:
    values = list(target) if np.iterable(target) and not isinstance(target, str) else [target] * 2
    if len(values) != 2:
        raise InputError(f"A target is a number or a pair (alpha, beta), not {shown(target)}.")
    return checks.targets(*values)


def _fingerprint(model: Hypotheses, under: Any) -> str:
    """Tells apart even processes of the user's own, whose parameters are not known."""
    measure = as_measure(under, model)
    sources = [*model._sources, *(source for _, source in measure.parts(model))]
    states, xs = rehearsal(sources[0], carrier_of(sources))
    sums = [np.exp(source._law(states).logpdf(xs)).sum() for source in sources]
    return f"{model} {measure} " + " ".join(f"{total:.9g}" for total in sums)


def _read(path: PathLike) -> dict[str, Row]:
    target = writable(path)
    if not target.exists() or not (size := os.path.getsize(target)):
        return {}
    try:
        with open(target, encoding="utf-8-sig", newline="") as file:
            head, *lines = csv.reader(file) if size <= _MAX_BYTES else []
        if tuple(head) != _COLUMNS:
            raise ValueError
        # A last line without its case was cut short, and is simply done again.
        whole = lines[:-1] if lines and len(lines[-1]) < len(head) else lines
        rows = [
            {
                name: (float(cell) if name in _NUMBERS else cell.removeprefix("'"))
                if cell
                else None
                for name, cell in zip(_COLUMNS, line, strict=True)
            }
            for line in whole
            if line
        ]
    except (OSError, ValueError, csv.Error):
        raise InputError(
            f"{path} exists but cannot be read as a sweep's output, so it was left as it is. "
            "Name another file, or remove it."
        ) from None
    return {str(row["case"]): row for row in rows}
