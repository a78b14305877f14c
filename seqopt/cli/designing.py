"""`seqopt design` and `seqopt sweep`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import seqopt
from seqopt.base.errors import InputError, SeqoptError
from seqopt.cli import options as o
from seqopt.cli.output import check_outputs, figure, print_json, print_table, progress_bar, say


def design(
    model: o.Model = None,
    h0: o.H0 = None,
    h1: o.H1 = None,
    h2: o.H2 = None,
    hypothesis: o.Further = None,
    alpha: o.Alpha = None,
    beta: o.Beta = None,
    errors: o.Errors = None,
    under: o.Under = None,
    horizon: o.Horizon = None,
    looks: o.LooksText = None,
    every: o.Every = None,
    first: o.First = None,
    count: o.Count = None,
    inflation: o.Inflation = None,
    randomize: o.Randomize = False,
    solver: Annotated[str, Option(help="auto, highs, glpk, cbc, gurobi, policy, ...")] = "auto",
    method: Annotated[str | None, Option(help="primal, dual or barrier.")] = None,
    option: Annotated[list[str] | None, Option(help="A solver's own NAME=VALUE.")] = None,
    time_limit: o.TimeLimit = None,
    grid: o.GridText = None,
    calibrate: Annotated[bool, Option(help="Meet the targets off the grid too.")] = True,
    regularize: o.Regularize = 0.0,
    diagnostics: Annotated[
        bool, Option("--diagnostics", help="Also report the LP's duals, and any retries.")
    ] = False,
    save: Annotated[Path | None, Option(help="Write the test to this JSON file.")] = None,
    plot: o.Plot = None,
    scale: o.Scale = "llr",
    json: o.Json = False,
    verbose: o.Verbose = 0,
) -> None:
    """Design the optimal test and report on it."""
    from seqopt.models.totals import total_of
    from seqopt.runtime.plans import total_for

    check_outputs(save, plot=plot)
    hypotheses = o.model_of(model, h0, h1, h2, hypothesis)
    total_for(scale, total_of(hypotheses) if scale != "llr" else None)
    with progress_bar() as progress:
        best = seqopt.design(
            hypotheses,
            errors=o.errors_of(hypotheses, alpha, beta, errors),
            under=o.under_of(under),
            horizon=horizon,
            looks=o.looks_of(looks, every, first, count, inflation),
            randomize=randomize,
            solver=solver,
            method=method,
            options=o.native_options(option),
            time_limit=time_limit,
            grid=o.grid_of(grid),
            calibrate=calibrate,
            regularize=regularize,
            progress=progress,
        )
        if save:
            best.test.save(save)
        progress("Comparing with other tests", 0, None)
        summary = best.summary()
    duals, retries = best.solution.diagnostics, best.solution.notes
    if json:
        extra = {"diagnostics": duals.as_dict() | {"solver notes": retries}}
        print_json(summary | (extra if diagnostics else {}))
    else:
        parts = [f"From the LP's duals:\n{duals}", *retries] if diagnostics else []
        say("\n\n".join([best.report(), *parts]))
    if plot:
        with figure(plot) as drawn:
            seqopt.plots.thresholds(best, scale=scale, ax=drawn.subplots())


def sweep(
    models: o.Models = None,
    h0: o.H0 = None,
    h1: o.H1s = None,
    h2: o.H2 = None,
    hypothesis: o.Further = None,
    target: Annotated[
        list[str] | None,
        Option(help="0.05, or one per hypothesis, as alpha:beta. Repeatable, or comma-separated."),
    ] = None,
    errors: o.Errors = None,
    solver: o.Solvers = None,
    under: o.Under = None,
    horizon: o.Horizon = None,
    looks: o.LooksText = None,
    every: o.Every = None,
    first: o.First = None,
    count: o.Count = None,
    inflation: o.Inflation = None,
    randomize: o.Randomize = False,
    time_limit: o.TimeLimit = None,
    workers: Annotated[int | None, Option(help="Local processes; 1 runs serially.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    out: Annotated[Path | None, Option(help="A CSV file to write, or to resume from.")] = None,
    json: o.Json = False,
    csv: o.Csv = False,
    verbose: o.Verbose = 0,
) -> None:
    """Design a test for each model, target and solver. Exits with 1 if any case fails."""
    pairs = [o.numbers_of("--target", text.replace(":", ",")) for text in o.listed(target)]
    targets = [pair[0] if len(pair) == 1 else pair for pair in pairs]
    targets += [] if errors is None else [o.errors_in(errors)]
    chosen = o.models_of(models, h0, h1, h2, hypothesis)
    with ExitStack() as stack:
        client: Any = stack.enter_context(_dask(scheduler)) if scheduler else None
        table = seqopt.sweep(
            chosen,
            targets=targets or [0.1, 0.05, 0.01],
            solvers=o.listed(solver) or "auto",
            under=o.under_of(under),
            horizon=horizon,
            looks=o.looks_of(looks, every, first, count, inflation),
            randomize=randomize,
            time_limit=time_limit,
            executor=client.get_executor(pure=False) if scheduler else None,
            workers=workers,
            out=out,
            progress=stack.enter_context(progress_bar()),
        )
    print_table(table, json, csv)
    if set(table["status"]) != {"optimal"}:
        raise Exit(1)


def _dask(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SeqoptError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check it.") from None
