"""`seqopt run`, `seqopt table` and `seqopt simulate`."""

import math
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import seqopt
from seqopt.base.errors import InputError
from seqopt.cli import options as o
from seqopt.cli.output import check_outputs, figure, print_json, print_table, progress_bar, tell

TestFile = Annotated[Path, Argument(help="A test that `seqopt design --save` wrote.")]
_BATCH = 4096  # observations of a file that are run at once
_QUANTILES = {"median": 0.5, "q90": 0.9, "q99": 0.99}
_MAX_THETAS = 10_000


def run(
    test: TestFile,
    data: Annotated[
        str, Argument(help="CSV, TSV, one value a line, .gz or .xlsx; - is standard input.")
    ] = "-",
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME", help='A name, or a number from 1. For a vector, "x,y" or repeated.'),
    ] = None,
    one: Annotated[
        list[str] | None,
        Option(metavar="LABEL", help='The label that is 1 for a Bernoulli test, such as "fail".'),
    ] = None,
    zero: Annotated[
        list[str] | None,
        Option(metavar="LABEL", help="The label that is 0, if it is not the usual opposite."),
    ] = None,
    sheet: Annotated[str | None, Option(help="A workbook's sheet, by name or number.")] = None,
    units: Annotated[
        bool, Option("--units", help="The row under the header holds units, however unusual.")
    ] = False,
    state_column: Annotated[str | None, Option(help="MarkovSwitching's column of states.")] = None,
    totals: Annotated[
        bool, Option("--totals", help="Each row holds n so far and the total so far.")
    ] = False,
    n_column: Annotated[str | None, Option(help="With --totals, the column of n.")] = None,
    decimal: Annotated[str | None, Option(help='"." or ",", if the file leaves it open.')] = None,
    seed: o.Seed = None,
    plot: o.Plot = None,
    scale: o.Scale = "llr",
    json: o.Json = False,
    verbose: o.Verbose = 0,
) -> None:
    """Run a test on data. Exits with 0 on a decision, and with 3 if there is none."""
    from seqopt.cli.columns import request_for
    from seqopt.cli.data.files import opened
    from seqopt.cli.data.reader import read_observations
    from seqopt.runtime.plans import total_for
    from seqopt.runtime.trace import Trace

    check_outputs(plot=plot, inputs=[test, data])
    if decimal not in (None, ".", ","):
        raise InputError(f'--decimal takes "." or ",", not {decimal!r}.')
    loaded = seqopt.load(test)
    monitor, named = loaded.start(seed), [name for name in column or [] if name]
    request = request_for(loaded, named, state_column, totals, n_column, one or [], zero or [])
    request = replace(request, decimal=decimal, sheet=sheet, units=units)
    total_for(scale, loaded.drawn.total if scale != "llr" else None)
    trace = Trace(loaded, monitor) if plot else None
    taker = trace or monitor
    update = (lambda row: taker.update_total(*row)) if totals else taker.update
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if data == "-" else stack.enter_context(open(data, "rb"))
            live = not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
            source = stack.enter_context(opened(stream, live, request, tell))
            rows = read_observations(source, request, tell)
            singly = source.live or trace or totals or any(loaded.hypotheses.columns)
            line = _feed(monitor, rows, 1 if singly else _BATCH, update)
    except OSError as error:
        raise InputError(f"Cannot read {data}: {error.strerror}. Check the path.") from None
    _report(monitor, line, json)
    if plot and trace:
        from seqopt.plots.runs import draw_trace

        with figure(plot) as drawn:
            draw_trace(trace, drawn.subplots(), scale)
    if monitor.decision is None:
        raise Exit(3)


def _feed(monitor: Any, rows: Iterator[tuple[int, Any]], size: int, update: Any) -> int | None:
    """Run to the test's end, and give the line of the last observation that was used."""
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
        line = batch[min(monitor.n - before, len(batch)) - 1][0]
        if monitor.next_look is None:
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
    (decision, n, llr), ahead = monitor.outcome, monitor.next_look
    many = isinstance(llr, tuple)
    lower, upper = (math.nan, math.nan) if many else monitor.thresholds()
    if as_json:
        gaps = (llr - lower, upper - llr) if ahead and not many else (None, None)
        result = {"decision": decision, "n": n, "llr": llr, "lower": lower, "upper": upper}
        result |= {"to_lower": gaps[0], "to_upper": gaps[1], "line": line, "next_look": ahead}
        print_json({key: _spelled(value) for key, value in result.items()})
        return
    count = f"{n} observation{'s' * (n != 1)}"
    if decision:
        print(f"Decision: {decision.upper()} after {count} (line {line}).")
    else:
        standing = "No decision yet" if ahead else "Undecided at the last look,"
        print(f"{standing} after {count}.")
    looked = math.isfinite(lower) or math.isfinite(upper)
    if many:
        llrs = ", ".join(f"H{i} {x:.6g}" for i, x in enumerate(llr))
        print(f"LLRs against the likeliest: {llrs}.")
    else:
        print(f"LLR {llr:.6g}" + f", thresholds {lower:.6g} and {upper:.6g}" * looked + ".")
    if ahead and (ahead > n + 1 or not looked):
        print(f"The next look is at observation {ahead}.")
    elif ahead and n:
        ways = f"fall by {llr - lower:.4g} for H0", f"rise by {upper - llr:.4g} for H1"
        ways_open = [
            way for way, side in zip(ways, (lower, upper), strict=True) if math.isfinite(side)
        ]
        print(f"It must {', or '.join(ways_open)}.")


def _spelled(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, tuple):
        return list(map(_spelled, value))
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


def table(
    test: TestFile,
    last: Annotated[int | None, Option(help="The last n to list.")] = None,
    json: o.Json = False,
    csv: o.Csv = False,
    verbose: o.Verbose = 0,
) -> None:
    """List a test look by look, so that it can be run by hand."""
    from textwrap import fill

    plan = seqopt.load(test).table(last)
    if json or csv:
        print_table(plan, json, csv)
        tell("\n".join(map(fill, plan.notes)))
    else:
        print(plan)


def simulate(
    test: TestFile,
    under: Annotated[
        list[str] | None,
        Option(
            help="h0, h1, weights, a process or a list; each hypothesis if left out. Repeatable."
        ),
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
    """Estimate a test's errors and run length, under any process."""
    from seqopt.base.checks import generator

    check_outputs(plot=plot, inputs=[test])
    loaded = seqopt.load(test)
    rng, cases = generator(seed), _cases(under or list(loaded.hypotheses.names), theta)
    results: list[Any] = []
    rows: list[dict[str, Any]] = []
    with progress_bar() as progress:
        for head, measure in cases:
            if exact:
                progress("Evaluating", len(rows), len(cases))
                results.append(seqopt.evaluate(loaded, measure))
            else:
                results.append(seqopt.simulate(loaded, measure, runs, rng, progress=progress))
            quantiles = zip(
                _QUANTILES, results[-1].quantile(list(_QUANTILES.values())), strict=True
            )
            rows.append(head | results[-1].as_dict() | dict(quantiles))
    table = seqopt.Table(rows)
    print_table(table, json, csv)
    if None in table["run_length"]:
        tell("A run length or a quantile that is left blank is infinite.")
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
        count = whole("COUNT", int(values[2]), 1, _MAX_THETAS)
        values = np.linspace(values[0], values[1], count).tolist()
    return [({"parameter": value}, parse_process(unders[0], {"theta": value})) for value in values]
