"""Many designs, on any executor, with results that survive an interruption."""

import csv
import hashlib
import itertools
import os
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import loky

from seqopt.base import checks
from seqopt.base.checks import Progress, quiet, shown
from seqopt.base.errors import InputError, SeqoptError, SeqoptWarning
from seqopt.base.files import PathLike, writable
from seqopt.base.table import Table
from seqopt.base.threads import Shared
from seqopt.designs.pipeline import design
from seqopt.models.family import is_worst
from seqopt.models.hypotheses import (
    MAX_HYPOTHESES,
    Hypotheses,
    Measure,
    as_measure,
    as_model,
    targets_of,
)
from seqopt.runtime.looks import Looks, Schedule
from seqopt.studies.cases import labelled, several
from seqopt.studies.fingerprint import Fingerprint

Row = dict[str, Any]
_NUMBERS = ("target_alpha", "target_beta", "alpha", "beta", "run_length", "lambda0", "lambda1")
_COLUMNS = ("model", *_NUMBERS[:2], "solver", "status", *_NUMBERS[2:], "message", "case")
_MAX_BYTES = 64 * 2**20


@dataclass(frozen=True)
class _Parcel:
    """A model and its measure on the way to a worker, with the proof of what they were.

    It turns into bytes only if an executor pickles it, so threads need no picklable model.
    cloudpickle makes them, as it can send the lambdas inside SciPy's transformed distributions.
    """

    contents: tuple[Hypotheses, Measure] | bytes
    fingerprint: Fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        contents = self.contents
        packed = contents if isinstance(contents, bytes) else cloudpickle.dumps(contents)
        return _Parcel, (packed, self.fingerprint)

    def opened(self) -> tuple[Hypotheses, Measure]:
        contents = self.contents
        try:
            model, measure = pickle.loads(contents) if isinstance(contents, bytes) else contents
            if self.fingerprint.matches(model, measure):
                return model, measure
            fault = "it has other parameters, densities or states there"
        except Exception as error:  # a user's process may raise anything
            fault = f"{type(error).__name__}: {error}"
        raise SeqoptError(
            f"The worker did not receive the model that was sent: {fault}. Give the workers the "
            "same code and package versions, keep a process's parameters in the object itself, "
            "or use workers=1."
        )


@dataclass(frozen=True)
class _Case:
    key: str
    label: str
    parcel: _Parcel
    settings: dict[str, Any]

    def row(self, **found: Any) -> Row:
        given = self.settings
        head = {"model": self.label, "solver": given["solver"], "case": self.key}
        names = _names(len(given["errors"]))
        head |= dict(zip(names, given["errors"], strict=False))
        return dict.fromkeys([*_COLUMNS, *names]) | head | found

    def failed(self, error: BaseException) -> Row:
        message = str(error) or type(error).__name__
        return self.row(status=getattr(error, "status", "failed"), message=message)


def sweep(
    models: Any,
    *,
    targets: Any = None,
    errors: Any = None,
    solvers: Any = "auto",
    under: Any = None,
    horizon: int | None = None,
    looks: Any = None,
    randomize: bool = False,
    time_limit: float | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
    progress: Progress = quiet,
) -> Table:
    """Design a test for each model, target and solver. A failure is a row, not an error.

    Parameters
    ----------
    models : model, list of models, or mapping from labels to models
        A model is a `Hypotheses`, or the name of one of `examples`.
    targets : list, optional
        The error targets to try. Each is one number for all errors, or has one for each
        hypothesis, such as (alpha, beta).
    errors : float or list of float, optional
        In place of `targets`, a single such target.
    solvers : str or list of str, default "auto"
        The solvers, as in `solve`.
    under, horizon, looks, randomize, time_limit : optional
        They hold for each design, as in `design`.
    executor : concurrent.futures.Executor, optional
        What runs the designs, such as a Dask client's `get_executor()`.
    workers : int, optional
        Without an executor, the number of local processes; by default one for each core. With 1,
        this process does the work.
    out : str or Path, optional
        A CSV file that is kept up to date. A sweep that finds it skips the cases solved there.
    progress : callable, optional
        It is called with (task, done, total) as the work goes on. `total` may be None.

    Returns
    -------
    Table
        One row for each design, with its `status`, errors, `run_length` and multipliers.

    Examples
    --------
    >>> import seqopt
    >>> table = seqopt.sweep("iid", targets=[0.1, 0.05], workers=1)
    >>> [round(length, 2) for length in table["run_length"]]
    [3.78, 5.57]
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {shown(executor)}. "
            "For Dask, pass client.get_executor()."
        )
    workers = checks.whole("workers", loky.cpu_count() if workers is None else workers, 1)
    if (targets is None) == (errors is None):
        raise InputError("Give either targets, as a list, or errors, as in design.")
    targets = [errors] if targets is None else several("targets", targets)
    solvers = several("solvers", solvers)
    looks = looks if looks is None or isinstance(looks, Looks) else Schedule.of(looks).listed
    shared = {"horizon": horizon, "looks": looks, "randomize": randomize, "time_limit": time_limit}
    cases = [
        case
        for label, model in labelled(models)
        for case in _cases(label, as_model(model), targets, solvers, under, shared)
    ]
    rows = {} if out is None else _read(out)
    todo = {case.key: case for case in cases if rows.get(case.key, {}).get("status") != "optimal"}
    order = dict.fromkeys([*rows, *todo])
    done = itertools.count(len(cases) - len(todo))

    def record(row: Row) -> None:
        rows[row["case"]] = row
        if out is not None:
            Table(rows[key] for key in order if key in rows).to_csv(out)
        progress("Sweeping", next(done), len(cases))

    progress = checks.reporter(progress)
    progress("Sweeping", next(done), len(cases))
    _distribute(list(todo.values()), executor, workers, record)
    return Table(rows[case.key] for case in cases)


def _cases(
    label: str,
    model: Hypotheses,
    targets: list[Any],
    solvers: list[Any],
    under: Any,
    shared: dict[str, Any],
) -> Iterator[_Case]:
    """One model's cases. A key must never change, since a later sweep finds its rows by it."""
    checked, worst = [targets_of(model, None, None, target) for target in targets], is_worst(under)
    usual = "h0" if len(model.sources) == 2 else [1] * len(model.sources)
    measure = as_measure(usual if under is None or worst else under, model)
    parcel = _Parcel((model, measure), Fingerprint.of(model, measure))
    digest = parcel.fingerprint.digest()
    for errors, solver in itertools.product(checked, solvers):
        identity: Any = label, digest, *errors, solver, shared["horizon"], shared["randomize"]
        identity += () if shared["looks"] is None else (shared["looks"],)
        identity += ("worst",) * worst
        key = "c" + hashlib.sha256(repr(identity).encode()).hexdigest()[:15]
        settings = shared | {"errors": errors, "solver": solver}
        yield _Case(key, label, parcel, settings | {"under": under} if worst else settings)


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
        pool.shutdown()  # a worker that is killed leaves Pyomo's lock behind, and Python warns
    finally:
        pool.shutdown(kill_workers=True)


def _gather(
    executor: Executor, cases: list[_Case], record: Callable[[Row], None]
) -> list[tuple[_Case, Exception]]:
    """Record what finishes, and return the cases that a broken executor lost."""
    futures = {}
    lost: list[tuple[_Case, Exception]] = []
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
    return lost


@contextmanager
def _without_warnings() -> Iterator[None]:
    """A design's notes repeat its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeqoptWarning)
        yield


_silence = Shared(_without_warnings)


def _solve(case: _Case) -> Row:
    try:
        with _silence.held():
            model, measure = case.parcel.opened()
            settings: dict[str, Any] = {"under": measure} | case.settings
            best = design(model, **settings)
    except Exception as error:  # a user's process may raise anything
        return case.failed(error)
    figures = *best.errors, best.run_length, *best.multipliers
    names = _names(len(best.errors))[len(best.errors) :]
    # Later digits depend on the machine and its number of threads.
    rounded = {name: float(f"{x:.8g}") for name, x in zip(names, figures, strict=True)}
    return case.row(status="optimal", message=" ".join(best.notes) or None, **rounded)


def _names(count: int) -> Sequence[str]:
    """The columns of the targets, the errors, the run length and the multipliers."""
    if count == 2:
        return _NUMBERS
    targets, errors, prices = (
        [f"{name}{i}" for i in range(count)] for name in ("target_h", "error_h", "lambda")
    )
    return [*targets, *errors, "run_length", *prices]


def _read(path: PathLike) -> dict[str, Row]:
    target, numbers = writable(path), {*_NUMBERS, *_names(MAX_HYPOTHESES)}
    if not target.exists() or not (size := os.path.getsize(target)):
        return {}
    try:
        with open(target, encoding="utf-8-sig", newline="") as file:
            head, *lines = csv.reader(file) if size <= _MAX_BYTES else []
        fixed, further = tuple(head[: len(_COLUMNS)]), head[len(_COLUMNS) :]
        if fixed != _COLUMNS or not numbers.issuperset(further):
            raise ValueError
        # A last line without its case was cut short, and is simply done again.
        whole = lines[:-1] if lines and len(lines[-1]) < len(head) else lines
        rows = [
            {
                name: (float(cell) if name in numbers else cell.removeprefix("'")) if cell else None
                for name, cell in zip(head, line, strict=True)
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
