"""`seqopt run` and `seqopt simulate`."""

import math
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import seqopt
from seqopt.base.errors import InputError
from seqopt.cli import options as o
from seqopt.cli.output import check_outputs, figure, print_json, print_table, progress_bar, tell

TestFile = Annotated[Path, Argument(help="A test that `seqopt design --save` wrote.")]
_BATCH = 4096


def run(
    test: TestFile,
    data: Annotated[
        str, Argument(help="CSV, TSV or one number a line; - is standard input.")
    ] = "-",
    column: Annotated[str | None, Option(help="The column's name, or its number from 1.")] = None,
    state_column: Annotated[str | None, Option(help="MarkovSwitching's column of states.")] = None,
    decimal: Annotated[str | None, Option(help='"." or ",", if the file leaves it open.')] = None,
    seed: o.Seed = None,
    plot: o.Plot = None,
    json: o.Json = False,
    verbose: o.Verbose = 0,
) -> None:
    """Run a test on data. Exits with 0 on a decision, and with 3 if the data end first."""
    from seqopt.cli.data.reader import read_observations
    from seqopt.runtime.trace import Trace

    check_outputs(plot=plot, inputs=[test, data])
    if decimal not in (None, ".", ","):
        raise InputError(f'--decimal takes "." or ",", not {decimal!r}.')
    loaded = seqopt.load(test)
    monitor, paired = loaded.start(seed), loaded.hypotheses.sources[0].paired
    if state_column and not paired:
        raise InputError(
            "Only a MarkovSwitching model has a column of states. Drop --state-column."
        )
    columns = [column] if column else []
    if paired and (column or state_column):
        columns = [column or "y", state_column or "state"]
    trace = Trace(monitor) if plot else None
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if data == "-" else stack.enter_context(open(data, "rb"))
            live = not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
            rows = read_observations(stream, columns, 1 + paired, decimal, live, tell)
            line = _feed(monitor, rows, 1 if live or trace else _BATCH, (trace or monitor).update)
    except OSError as error:
        raise InputError(f"Cannot read {data}: {error.strerror}. Check the path.") from None
    _report(monitor, line, json)
    if plot and trace:
        with figure(plot) as drawn:
            seqopt.plots.draw_trace(trace, drawn.subplots())
    if monitor.decision is None:
        raise Exit(3)


def _feed(monitor: Any, rows: Iterator[tuple[int, Any]], size: int, update: Any) -> int | None:
    """Run to the decision, and give the line of the last observation that was used."""
    import numpy as np

    line = None
    for batch in _batches(rows, size):
        before = monitor.n
        try:
            if size == 1:
                update(batch[0][1])
            else:
                monitor.run(np.array([x for _, x in batch]))
        except InputError as error:
            raise InputError(f"Line {batch[monitor.n - before][0]}: {error}") from None
        line = batch[monitor.n - before - 1][0]
        if monitor.decision:
            break
    return line


def _batches(rows: Iterator[tuple[int, Any]], size: int) -> Iterator[list[tuple[int, Any]]]:
    """A bad line raises only after the lines before it had their chance to decide."""
    batch = []
    try:
        for row in rows:
            batch.append(row)
            if len(batch) == size:
                yield batch
                batch = []
    except InputError:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def _report(monitor: Any, line: int | None, as_json: bool) -> None:
    decision, n, llr = monitor.outcome
    lower, upper = monitor.thresholds()
    if as_json:
        result = {"decision": decision, "n": n, "llr": llr if math.isfinite(llr) else str(llr)}
        gaps = (None, None) if decision else (llr - lower, upper - llr)
        result |= {"lower": lower, "upper": upper, "to_lower": gaps[0], "to_upper": gaps[1]}
        print_json(result | {"line": line})
        return
    count = f"{n} observation{'s' * (n != 1)}"
    print(
        f"Decision: {decision.upper()} after {count} (line {line})."
        if decision
        else f"No decision yet after {count}."
    )
    print(f"LLR {llr:.6g}, thresholds {lower:.6g} and {upper:.6g}.")
    if not decision and n:
        print(f"It must fall by {llr - lower:.4g} for H0, or rise by {upper - llr:.4g} for H1.")


def simulate(
    test: TestFile,
    under: Annotated[
        list[str] | None,
        Option(help="h0, h1, weights or a process; both hypotheses if left out. Repeatable."),
    ] = None,
    theta: Annotated[
        str | None, Option(help='Values "0,0.5,1" or "0:1:11" for --under "norm(theta,1)".')
    ] = None,
    exact: Annotated[bool, Option("--exact", help="Evaluate instead of simulating.")] = False,
    runs: Annotated[int, Option(help="Runs for each row.")] = 100_000,
    seed: o.Seed = None,
    plot: o.Plot = None,
    json: o.Json = False,
    csv: o.Csv = False,
    verbose: o.Verbose = 0,
) -> None:
    """Estimate a test's decision probabilities and run length, under any process."""
    from seqopt.base.checks import generator

    check_outputs(plot=plot, inputs=[test])
    loaded, rng, cases = seqopt.load(test), generator(seed), _cases(under or ["h0", "h1"], theta)
    results: list[Any] = []
    rows: list[dict[str, Any]] = []
    with progress_bar() as progress:
        for head, measure in cases:
            if exact:
                progress("Evaluating", len(rows), len(cases))
                results.append(seqopt.evaluate(loaded, measure))
            else:
                results.append(seqopt.simulate(loaded, measure, runs, rng, progress=progress))
            quantiles = results[-1].quantile([0.5, 0.9, 0.99])
            rows.append(
                head
                | results[-1].as_dict()
                | dict(zip(("median", "q90", "q99"), quantiles, strict=True))
            )
    table = seqopt.Table(rows)
    print_table(table, json, csv)
    if plot and theta:
        with figure(plot, 9) as drawn:
            for ax, y in zip(drawn.subplots(1, 2), ("accept_h0", "run_length"), strict=True):
                seqopt.plots.operating_characteristic(table, y=y, ax=ax)
    elif plot:
        with figure(plot) as drawn:
            ax = drawn.subplots()
            for row, result in zip(rows, results, strict=True):
                seqopt.plots.run_lengths(result, label=row["under"], ax=ax)


def _cases(unders: list[str], theta: str | None) -> list[tuple[dict[str, Any], Any]]:
    import numpy as np

    from seqopt.base.checks import whole
    from seqopt.models.parse import parse_process

    if theta is None:
        return [({"under": text}, o.under_of(text)) for text in unders]
    if len(unders) != 1 or "theta" not in unders[0]:
        raise InputError('--theta needs one --under that uses it, such as "norm(theta,1)".')
    values = o.numbers_of("--theta", theta.replace(":", ","))
    if ":" in theta:
        if len(values) != 3 or not np.isfinite(values).all():
            raise InputError(f"A range of --theta is FIRST:LAST:COUNT, not {theta!r}.")
        values = np.linspace(
            values[0], values[1], whole("COUNT", int(values[2]), 1, 10_000)
        ).tolist()
    return [({"parameter": value}, parse_process(unders[0], {"theta": value})) for value in values]
