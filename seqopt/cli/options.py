"""Options that several commands share, and their meanings."""

import re
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from seqopt.base.errors import InputError
from seqopt.cli.output import show_log

Model = Annotated[str | None, Argument(help="iid, markov or ar1; or give --h0 and --h1.")]
Models = Annotated[list[str] | None, Argument(help="Any of iid, markov, ar1; or --h0 and --h1.")]
H0 = Annotated[str | None, Option("--h0", help='The process under H0, such as "norm(0,1)".')]
H1 = Annotated[str | None, Option("--h1", help='The process under H1, such as "AR1(0.9)".')]
H1s = Annotated[list[str] | None, Option("--h1", help="The process under H1. Repeatable.")]
H2 = Annotated[str | None, Option("--h2", help="A third hypothesis.")]
_HYPOTHESIS = "The next hypothesis, after any of --h0, --h1 and --h2. Repeatable."
Further = Annotated[list[str] | None, Option("--hypothesis", help=_HYPOTHESIS)]
Alpha = Annotated[float | None, Option(help="Target for P(decide H1) under H0. Default: 0.05.")]
Beta = Annotated[float | None, Option(help="Target for P(decide H0) under H1. Default: 0.05.")]
_ERRORS = 'Target for P(any wrong decision): "0.05", or one per hypothesis, "0.1,0.05,0.1".'
Errors = Annotated[str | None, Option(help=_ERRORS)]
_UNDER = (
    'h0, h1, worst, weights "0.5,0.5", a process "norm(0.5,1)", '
    'or a weighted list "[(0.5, h0), (0.5, norm(0.5,1))]". '
    "Default: h0 of two hypotheses, and equal weights for more."
)
Under = Annotated[str | None, Option(help=_UNDER)]
LooksText = Annotated[str | None, Option("--looks", help='Stop only at these n: "10,25,50".')]
Every = Annotated[int | None, Option(help="Look once in so many observations.")]
First = Annotated[int | None, Option(help="The first look, and so the least sample.")]
Count = Annotated[int | None, Option(help="The number of looks, in near-equal groups.")]
Inflation = Annotated[float | None, Option(help="The longest run over the best fixed sample.")]
Horizon = Annotated[int | None, Option(help="Always decide by this observation.")]
Randomize = Annotated[
    bool, Option("--randomize", help="Meet the targets exactly on discrete data.")
]
Solvers = Annotated[list[str] | None, Option("--solver", help="Repeatable, or comma-separated.")]
_GRID = "200 points, 200x100 (LLR x state), or warp:200 (the paper's)."
GridText = Annotated[str | None, Option("--grid", help=_GRID)]
Grids = Annotated[list[str] | None, Option("--grid", help=_GRID + " Repeatable.")]
Regularize = Annotated[float, Option(help="The paper's c, which rewards rho at every point.")]
TimeLimit = Annotated[float | None, Option(help="Seconds for each solve.")]
Scale = Annotated[str, Option(help="What the plot shows: llr, total or z.")]
Seed = Annotated[int | None, Option(help="Fixes the random draws.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]
Plot = Annotated[Path | None, Option(help="Draw to this .png, .svg or .pdf file.")]
_VERBOSE = "Tell each stage on standard error. Twice: each iteration too."
Verbose = Annotated[
    int, Option("--verbose", count=True, callback=show_log, show_default=False, help=_VERBOSE)
]


def models_of(
    names: list[str] | None,
    h0: str | None,
    h1s: list[str] | None,
    h2: str | None,
    more: list[str] | None,
) -> dict[str, Any]:
    from seqopt.models.hypotheses import Hypotheses
    from seqopt.models.parse import parse_process
    from seqopt.studies.cases import example

    given: list[list[str]] = [[h0] if h0 else [], h1s or [], [h2] if h2 else []]
    choices = [texts for texts in given if texts] + [[text] for text in more or []]
    if (
        sorted(map(bool, given), reverse=True) != list(map(bool, given))
        or len(choices) == 1
        or not (names or choices)
    ):
        raise InputError('Name a model (iid, markov, ar1), or give both --h0 and --h1 "norm(1,1)".')
    models = {name: example(name) for name in listed(names)}
    for texts in product(*choices) if choices else ():
        models[" v ".join(texts)] = Hypotheses(*map(parse_process, texts))
    return models


def model_of(
    name: str | None, h0: str | None, h1: str | None, h2: str | None, more: list[str] | None
) -> Any:
    models = models_of([name] if name else None, h0, [h1] if h1 else None, h2, more)
    if len(models) != 1:
        raise InputError("Give one model: a name, or --h0 and --h1, but not both.")
    return models.popitem()[1]


def errors_of(model: Any, alpha: float | None, beta: float | None, text: str | None) -> Any:
    from seqopt.studies.cases import usual_targets

    return usual_targets(model, alpha, beta, errors_in(text))


def errors_in(text: str | None) -> Any:
    if text is None:
        return None
    values = numbers_of("--errors", text.strip("()[] "))
    return values if len(values) > 1 else values[0]


def under_of(text: str | None) -> Any:
    from seqopt.models.parse import parse_process, parse_weighted

    if text is None:
        return None
    if re.match(r"\s*[\[(]\s*[\[(]|\s*\(.*\)\s*,", text):
        return parse_weighted(text)
    if re.match(r"\s*[A-Za-z]\w*\s*\(", text):
        return parse_process(text)
    return numbers_of("--under", text.strip("()[] ")) if "," in text else text


def looks_of(
    text: str | None,
    every: int | None,
    first: int | None,
    count: int | None,
    inflation: float | None,
) -> Any:
    from seqopt.runtime.looks import Looks

    if (every, first, count, inflation) == (None,) * 4:
        return None if text is None else numbers_of("--looks", text.strip("()[] "))
    if text is not None:
        raise InputError(
            "--looks lists every look. Drop it, or --every, --first, --count and --inflation."
        )
    return Looks(every=every, first=first, count=count, inflation=inflation)


def numbers_of(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{name} takes numbers separated by commas, not {text!r}.") from None


def grid_of(text: str | None) -> Any:
    from seqopt.discretization.user_grid import Warp

    if text in (None, "auto"):
        return None
    found = re.fullmatch(r"(warp:)?(\d{1,18})(?:[x×,](\d{1,18}))?", str(text).strip().lower())
    if not found:
        raise InputError(f"Cannot read the grid {text!r}. Write {_GRID}")
    points, states = int(found[2]), found[3] and int(found[3])
    if found[1]:
        return Warp(points, states=states)
    return points if states is None else (points, states)


def listed(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or [] for part in value.split(",") if part.strip()]


def native_options(pairs: list[str] | None) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, _, text in (pair.partition("=") for pair in pairs or []):
        options[name] = {"true": True, "false": False}.get(text, text)
        if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text, re.IGNORECASE):
            options[name] = int(text) if text.lstrip("+-").isdigit() else float(text)
    return options
