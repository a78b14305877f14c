"""A test look by look, as a table from which it can be run by hand."""

import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from textwrap import fill
from typing import Any

import numpy as np
from scipy import special

from seqopt.analysis.stops import Stops, padded
from seqopt.base import checks, tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.table import Table, rows_of
from seqopt.base.threads import one_thread
from seqopt.discretization.thresholds import GO, H0, H1
from seqopt.models.pairs import named_numbers
from seqopt.models.totals import Total
from seqopt.runtime.looks import MAX_N
from seqopt.runtime.plans import deciding_totals
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.rule import Rule
from seqopt.runtime.selection import Selection

RARE = 1e-6  # looks that never end are listed until no more than this share of runs is left
_USUAL_LOOKS, _MAX_LOOKS = 20_000, 1_000_000  # or to this many; and the most that one may ask for
_LISTED_STATES = 12  # more would make the table too long to use
_LLR_DECIMALS = 8  # of a printed bound: one run in 10⁷ falls between it and the true one
_SHORT_DECIMALS = 4  # in a report, whose errors are then off by 10⁻⁴ of themselves at most
_PAGE = 79
_PLACE = "n", "rule", "weight", "state"
_CHANCES = "h0_under_h0", "h1_under_h0", "h0_under_h1", "h1_under_h1", "alpha_spent", "beta_spent"
_SCORES = "z_accept", "z_reject", "p_accept", "p_reject"
STOPPING_NOTE = (
    "h1_under_h0 is the probability of stopping at that n for H1, if H0 holds, and so on."
)


class Plan(Table):
    """A `Table` with `notes` that say how to read it. It prints in parts that fit a page."""

    def __init__(
        self, rows: Iterable[Mapping[str, Any]], notes: Sequence[str] = (), decimals: int = 0
    ) -> None:
        super().__init__(rows)
        self.notes, self._decimals = list(notes), decimals

    def __repr__(self) -> str:
        notes = (fill(note, _PAGE) for note in self.notes)
        return "\n\n".join([*map(Table.__repr__, self.parts()), *notes])

    def parts(self) -> Sequence[Table]:
        """Internal: the columns, in groups that fit a page."""
        bounds = [name for name in self.columns if name not in (*_SCORES, *_CHANCES)]
        parts = [self.part(bounds), self.part(["n", "rule", *_SCORES]), self.part(["n", *_CHANCES])]
        return [part for part in parts if set(part.columns) - set(_PLACE)]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{html.escape(n)}</p>" for n in self.notes)

    def to_markdown(self) -> str:
        return super().to_markdown() + "".join(f"\n{note}\n" for note in self.notes)

    def part(self, columns: Sequence[str], looks: Any = None) -> "Plan":
        """Internal: some columns, at some n, without the rows that then repeat."""
        names = [name for name in columns if name in self.columns]
        rows = (tuple(r[name] for name in names) for r in self if looks is None or r["n"] in looks)
        distinct = (dict(zip(names, row, strict=True)) for row in dict.fromkeys(rows))
        return type(self)(distinct, self.notes, self._decimals)

    def cell(self, column: str, value: Any) -> str:
        if column in _CHANCES or column.startswith("p_"):
            return "" if value is None else f"{value:.4g}"
        if column == "weight":
            return f"{value:.8g}"
        if column in _PLACE:
            return super().cell(column, value)
        if value is None:
            return "never"
        decimals = self._decimals if column.startswith(("accept", "reject")) else _LLR_DECIMALS
        return shown_bound(value, decimals)


def decimals_of(total: Total | None, short: bool = False) -> int:
    """For a bound on the total, or else on the LLR. They follow its spread, not its size."""
    decimals = _SHORT_DECIMALS if short else _LLR_DECIMALS
    if total is None:
        return decimals
    if total.unit:  # a bound is then one of the total's values, and is not to be rounded off it
        return _LLR_DECIMALS + max(-math.floor(math.log10(total.unit)), 0)
    return max(decimals + math.ceil(math.log10(abs(total.slope))), 0)


def shown_bound(value: float, decimals: int) -> str:
    return np.format_float_positional(value + 0.0, decimals, trim="-")


def looks_listed(drawn: Procedure | Selection, last: Any) -> int | None:
    """How many looks a table up to the user's `last` holds; None if nothing ends it."""
    if last is None:
        return drawn.count
    asked = int(drawn.looks.taken(checks.whole("last", last, drawn.looks.after(0), MAX_N)))
    if (listed := min(asked, drawn.count or asked)) > _MAX_LOOKS:
        raise InputError(f"A table holds up to {_MAX_LOOKS:,} looks. Give a smaller last.")
    return listed


def interleaved(blocks: list[dict[str, Any]], looks: int) -> Iterator[dict[str, Any]]:
    """For each look, a row from each block. A column has one value, or one for each look."""
    columns = ({name: np.broadcast_to(v, looks) for name, v in block.items()} for block in blocks)
    return chain.from_iterable(zip(*map(rows_of, columns), strict=True))


@one_thread()
@budget(tuning.MAX_WORK)
def plan_of(procedure: Procedure, last: Any = None, strict: bool = True) -> Plan:
    looks, total, most = procedure.looks, procedure.total, looks_listed(procedure, last)
    stops = [Stops(procedure, source, strict) for source in procedure.hypotheses.sources]
    error = max(each.ending().error for each in stops)
    chances = padded([each.by_look(most or _USUAL_LOOKS) for each in stops])
    if most is None:
        left = chances[..., GO] - chances[:, -1:, GO] * procedure.open_ended
        most = min(int((left.max(axis=0) > RARE).sum()) + 1, chances.shape[1])
    under_h0, under_h1 = padded([*chances, np.zeros((most, 3))])[:2, :most]
    n = looks.n_until(most)
    stopping = under_h0[:, H0], under_h0[:, H1], under_h1[:, H0], under_h1[:, H1]
    spent = under_h0[:, H1].cumsum(), under_h1[:, H0].cumsum()
    figures = dict(zip(_CHANCES, (*stopping, *spent), strict=True))
    blocks = [{"n": n} | place | bounds | figures for place, bounds in _bounds(procedure, n)]
    rows = interleaved(blocks, most)
    notes = _notes(procedure, list(blocks[0]), int(n[-1]), error)
    if procedure.open_ended and most == procedure.count:
        notes.append(
            f"A run that is open at n = {n[-1]} is undecided. That has the probability "
            f"{under_h0[-1, GO]:.4g} under H0, and {under_h1[-1, GO]:.4g} under H1."
        )
    return Plan(map(_counted, rows) if _is_whole(total) else rows, notes, decimals_of(total))


def _bounds(procedure: Procedure, n: Array) -> list[tuple[dict[str, Any], dict[str, Array]]]:
    """The columns of bounds, for each rule and state that has its own."""
    rules, look, found = procedure.rules, np.arange(1, len(n) + 1), []
    if not _is_listable(procedure):
        return [({}, {})]
    for number, (weight, rule) in enumerate(zip(procedure.weights, rules, strict=True), 1):
        for state in rule.states.tolist():
            place = {"rule": number, "weight": weight} if len(rules) > 1 else {}
            place |= named_numbers(state) if len(rule.states) > 1 else {}
            lower, upper = (np.broadcast_to(side, len(n)) for side in rule.at(look, state, 0.0))
            totals = _totals(procedure.total, n, lower, upper)
            found.append((place, {"lower": lower, "upper": upper} | totals))
    return found


def _is_listable(procedure: Procedure) -> bool:
    """Whether the thresholds vary with nothing but n and a few states."""
    states, carrier = procedure.rules[0].states, procedure.carrier
    finite = carrier is not None and (carrier.state_count or carrier.law(carrier.start).discrete)
    return procedure.clock is None and len(states) <= (_LISTED_STATES if finite else 1)


def _totals(total: Total | None, n: Array, lower: Array, upper: Array) -> dict[str, Array]:
    if total is None:
        return {}
    accept, reject = deciding_totals(total, n, lower, upper)
    low, high = ("at_most", "at_least")[:: 1 if total.slope > 0 else -1]
    columns = {f"accept_{low}": accept, f"reject_{high}": reject}
    if total.normal:
        scores = [total.z(n, side) for side in (accept, reject)]
        levels = [special.ndtr(-np.sign(total.slope) * z) for z in scores]
        levels = [np.where(np.isfinite(z), p, np.nan) for z, p in zip(scores, levels, strict=True)]
        columns |= dict(zip(_SCORES, (*scores, *levels), strict=True))
    return columns


def _is_whole(total: Total | None) -> bool:
    return total is not None and total.unit > 0 and total.unit % 1 == total.anchor % 1 == 0


def _counted(row: dict[str, Any]) -> dict[str, Any]:
    """Totals of counts as whole numbers."""
    totals = (name for name in row if name.startswith(("accept", "reject")))
    return row | {name: round(row[name]) for name in totals if math.isfinite(row[name])}


def _notes(procedure: Procedure, columns: list[str], last: int, error: float) -> list[str]:
    total, notes = procedure.total, []
    if total is not None:
        low, high = ("at most", "at least")[:: 1 if total.slope > 0 else -1]
        notes.append(
            f"At each n, add up the observations so far. Reject H0, and so decide for H1, if the "
            f"total is {high} the reject number. Otherwise accept H0 if it is {low} the accept "
            "number. Otherwise go on. lower and upper are the same bounds on the LLR."
        )
    elif "lower" in columns:
        notes.append(
            "At each n, decide for H1 if the LLR, log f1/f0 of all observations so far, is at "
            "least upper. Otherwise decide for H0 if it is at most lower. Otherwise go on."
        )
    else:
        notes.append("The thresholds vary with more than n. test.thresholds(…) gives them.")
    if "z_accept" in columns:
        notes.append(
            "z is the total's standard score under H0, and p its one-sided nominal p-value."
        )
    if "rule" in columns:
        chances = ", ".join(f"{weight:.8g}" for weight in procedure.weights)
        notes.append(f"Before a run, draw one rule at random, with the probabilities {chances}.")
    notes.append(
        "The bounds for H0 are binding: going on past one can raise alpha above what is stated."
    )
    doubt = f" They are uncertain by about {error:.1%}." if error > tuning.LARGE_ERROR else ""
    notes.append(
        f"{STOPPING_NOTE} alpha_spent and beta_spent add up the wrong decisions so far.{doubt}"
    )
    if procedure.count is None and "lower" in columns:
        notes.append(f"After n = {last} {_continuation(procedure)}")
    return notes


def _continuation(procedure: Procedure) -> str:
    """How to go on past the end of the table."""
    total, every, rules = procedure.total, procedure.looks.every, procedure.rules
    looks = "the looks go on" + f", one every {every} observations" * (every > 1)
    if total is None or total.decisive or len(rules) > 1:
        return f"{looks}, with the same bounds on the LLR."
    return f"{looks}. {_lines(total, rules[0])}"


def _lines(total: Total, rule: Rule) -> str:
    slope, sides = total.at(1, 0), {"accept": rule.lower.item(), "reject": rule.upper.item()}
    lines = [
        f"the {name} number is {slope:.12g}·n {'−' if at < 0 else '+'} {abs(at):.10g}"
        for name, llr in sides.items()
        if math.isfinite(at := total.at(0, llr))
    ]
    return " and ".join(lines).capitalize() + "."
