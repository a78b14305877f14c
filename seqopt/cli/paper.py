"""`seqopt paper`: the paper's tables and figures, as files."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import seqopt
from seqopt.base.errors import InputError
from seqopt.cli.options import Verbose
from seqopt.cli.output import figure, print_table, progress_bar


def paper(
    out: Annotated[Path, Option(help="The folder to write to.")],
    runs: Annotated[int, Option(min=1, help="Simulated runs for each figure.")] = 100_000,
    seed: Annotated[int, Option(min=0, help="Fixes the simulations.")] = 2015,
    verbose: Verbose = 0,
) -> None:
    """Reproduce the tables and figures of Fauss and Zoubir (2015)."""
    from seqopt.base.files import atomic
    from seqopt.studies.paper import reproduce

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}. Name another.") from None
    with progress_bar() as progress:
        results = reproduce(runs, seed, progress)
        for name, table in results.tables.items():
            table.to_csv(out / f"{name}.csv")
            with atomic(out / f"{name}.md") as file:
                file.write(table.to_markdown())
        progress("Drawing", 0, None)
        _figures(results.designs, out)
    for name, table in results.tables.items():
        print(name)
        print_table(table, as_json=False)
        print()
    print(f"Wrote these tables and four figures to {out}.")


def _figures(designs: dict[Any, Any], out: Path) -> None:
    with figure(out / "iid_costs.png", 9, 3.6) as drawn:
        for ax, target in zip(drawn.subplots(1, 2), (0.1, 0.01), strict=True):
            seqopt.plots.costs(designs["iid", (target, target)], ax=ax)
            ax.set_title(f"i.i.d., α = β = {target}")
    with figure(out / "markov_costs.png", 9, 3.6) as drawn:
        for state, ax in enumerate(drawn.subplots(1, 2, sharey=True)):
            seqopt.plots.costs(designs["markov", (0.05, 0.05)], state=state, ax=ax)
            ax.set_title(f"Markov, α = β = 0.05, state {state}")
    best = designs["ar1", (0.05, 0.05)]
    with figure(out / "ar1_costs.png", 6.4, 5) as drawn:
        _surfaces(best.solution, drawn.add_subplot(projection="3d", computed_zorder=False))
    with figure(out / "ar1_thresholds.png") as drawn:
        ax = seqopt.plots.thresholds(best, ax=drawn.subplots())
        ax.set(xlim=(-2.75, 2.75), xlabel="last observation x", title="AR(1), α = β = 0.05")


def _surfaces(solution: Any, ax: Any) -> None:
    import numpy as np

    kernel, (go, h1, h0) = solution.kernel, solution.main.costs()
    shown = (np.abs(kernel.state) < 2.6) & (kernel.llr > -4.5) & (kernel.llr < 5)
    shape = len(np.unique(kernel.state[shown])), -1
    llr, state, go, stop = (
        values[shown].reshape(shape)
        for values in (kernel.llr, kernel.state, go, np.minimum(h0, h1))
    )
    ax.plot_surface(llr, state, go, color="tab:green", alpha=0.7, label="go on: d")
    ax.plot_wireframe(llr, state, stop, color="black", linewidth=0.4, cstride=3, label="stop: g")
    ax.set(xlabel="log-likelihood ratio", ylabel="last observation x", zlabel="expected cost")
    ax.set_title("AR(1), α = β = 0.05")
    ax.view_init(22, -122)
    ax.set_box_aspect(None, zoom=0.88)
    ax.legend(fontsize="small")
