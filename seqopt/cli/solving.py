"""`seqopt compare`, `seqopt export` and `seqopt solvers`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import seqopt
from seqopt.base.errors import InputError
from seqopt.cli import options as o
from seqopt.cli.output import check_outputs, figure, print_table, progress_bar, tell


def compare(
    models: o.Models = None,
    h0: o.H0 = None,
    h1: o.H1s = None,
    h2: o.H2 = None,
    hypothesis: o.Further = None,
    alpha: o.Alpha = None,
    beta: o.Beta = None,
    errors: o.Errors = None,
    grid: o.Grids = None,
    solver: o.Solvers = None,
    method: Annotated[list[str] | None, Option(help="primal, dual, barrier. Repeatable.")] = None,
    under: o.Under = None,
    horizon: o.Horizon = None,
    looks: o.LooksText = None,
    every: o.Every = None,
    first: o.First = None,
    count: o.Count = None,
    inflation: o.Inflation = None,
    time_limit: o.TimeLimit = None,
    plot: o.Plot = None,
    json: o.Json = False,
    csv: o.Csv = False,
    verbose: o.Verbose = 0,
) -> None:
    """Solve the same LPs with several solvers and methods."""
    check_outputs(plot=plot)
    with progress_bar() as progress:
        table = seqopt.compare(
            o.models_of(models, h0, h1, h2, hypothesis),
            alpha=alpha,
            beta=beta,
            errors=o.errors_in(errors),
            grids=[o.grid_of(text) for text in o.listed(grid)] or None,
            solvers=o.listed(solver) or None,
            methods=o.listed(method) or None,
            under=o.under_of(under),
            horizon=horizon,
            looks=o.looks_of(looks, every, first, count, inflation),
            time_limit=time_limit,
            progress=progress,
        )
    print_table(table, json, csv)
    if plot:
        with figure(plot, 7, min(1.5 + 0.3 * len(table), 60)) as drawn:
            seqopt.plots.comparison(table, ax=drawn.subplots())


def export(
    words: Annotated[
        list[str],
        Argument(metavar="[MODEL] FILE", help="iid, markov or ar1, then an .lp or .mps file."),
    ],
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
    grid: o.GridText = None,
    regularize: o.Regularize = 0.0,
    verbose: o.Verbose = 0,
) -> None:
    """Write the LP to a file that any solver reads."""
    from seqopt.lp.export import export_path

    if len(words) > 2:
        raise InputError("Give at most a model and a file: seqopt export iid iid.mps")
    path = export_path(Path(words[-1]))
    model = o.model_of(words[0] if len(words) == 2 else None, h0, h1, h2, hypothesis)
    with progress_bar() as progress:
        lp = seqopt.build(
            model,
            errors=o.errors_of(model, alpha, beta, errors),
            under=o.under_of(under),
            horizon=horizon,
            looks=o.looks_of(looks, every, first, count, inflation),
            grid=o.grid_of(grid),
            regularize=regularize,
            progress=progress,
        )
        seqopt.export(lp, path, progress=progress)
    sign = "minus " if path.suffix.lower() == ".mps" else ""
    tell(f"Wrote {path}: {len(lp.test.rho):,} points. Its optimum is {sign}the run length.")


def solvers(json: o.Json = False, verbose: o.Verbose = 0) -> None:
    """List the solvers, their limits, and how to install them."""
    from seqopt.solvers.registry import solver_table

    print_table(solver_table(), json)
