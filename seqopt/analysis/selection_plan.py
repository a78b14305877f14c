"""A test among three or more hypotheses, look by look."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqopt.analysis.plan import (
    RARE,
    STOPPING_NOTE,
    Plan,
    decimals_of,
    interleaved,
    looks_listed,
    shown_bound,
)
from seqopt.analysis.selection import selected
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.checks import Array
from seqopt.base.table import Table
from seqopt.base.threads import one_thread
from seqopt.runtime.regions import Intervals, Regions
from seqopt.runtime.rule import TIE
from seqopt.runtime.selection import Selection

_PLACE = "n", "rule", "weight"


class SelectionPlan(Plan):
    def parts(self) -> Sequence[Table]:
        bounds = [name for name in self.columns if name.endswith(("_from", "_to"))]
        scores = [name for name in self.columns if name.endswith("_z")]
        names = [name.removeprefix("spent_under_") for name in self.columns if "spent" in name]
        chances = ([c for c in self.columns if c.endswith(f"_under_{name}")] for name in names)
        parts = [[*_PLACE, *bounds]] * bool(bounds) + [["n", "rule", *scores]] * bool(scores)
        return [self.part(columns) for columns in (*parts, *(["n", *own] for own in chances))]

    def cell(self, column: str, value: Any) -> str:
        if "_under_" in column:
            return f"{value:.4g}"
        if column in _PLACE:
            return Table.cell(self, column, value)
        decimals = decimals_of(None) if column.endswith("_z") else self._decimals
        return "-" if value is None else shown_bound(value, decimals)


@one_thread()
@budget(tuning.MAX_WORK)
def selection_plan(selection: Selection, last: Any = None) -> Plan:
    looks, names, most = selection.looks, selection.hypotheses.names, looks_listed(selection, last)
    chances = selected(selection).by_look(most)
    if most is None:
        left = chances[::-1].sum(axis=2).cumsum(axis=0).max(axis=1)
        most = int((left > RARE).sum())
    chances = np.pad(chances, ((0, most), (0, 0), (0, 0)))[:most]
    look = np.arange(1, most + 1)
    figures: dict[str, Array] = {}
    for i, truth in enumerate(names):
        figures |= {f"{name}_under_{truth}": chances[:, i, d] for d, name in enumerate(names)}
        figures[f"spent_under_{truth}"] = np.delete(chances[:, i], i, axis=1).sum(axis=1).cumsum()
    blocks = []
    listed = selection.rules if selection.hypotheses.line else selection.rules[:1]
    for number, (weight, rule) in enumerate(zip(selection.weights, listed, strict=False), 1):
        place = {"rule": number, "weight": weight} if len(listed) > 1 else {}
        bounds = bounds_of(selection, rule, look, scores=True)
        blocks.append({"n": looks.n(look)} | place | bounds | figures)
    return SelectionPlan(interleaved(blocks, most), _notes(selection), decimals_of(selection.total))


def bounds_of(
    selection: Selection, rule: Regions, look: Array, scores: bool = False
) -> dict[str, Array]:
    """The ends of each decision's interval: in the total if there is one, and else in the LLR.

    The outermost ends, which are infinite, are left out. NaN says that a look never decides so.
    """
    if not isinstance(rule, Intervals):
        return {}
    total, n = selection.total, selection.looks.n(look)
    columns: dict[str, Array] = {}
    lower, upper = (table[look.clip(max=rule.stages) - 1] for table in (rule.lower, rule.upper))
    for d in rule.line.order.tolist():
        low, high = lower[:, d], upper[:, d]
        if total is not None and total.unit:
            least, most = (n * end for end in total.support)
            low = total.beyond(n, low - TIE, 1).clip(least)
            high = total.beyond(n, high + TIE, -1).clip(max=most)
        elif total is not None:
            low, high = total.at(n, low), total.at(n, high)
        never = (lower[:, d] == np.inf) | (low > high)
        columns |= {
            f"h{d}_from": np.where(never, np.nan, low),
            f"h{d}_to": np.where(never, np.nan, high),
        }
    del columns[f"h{rule.line.low}_from"], columns[f"h{rule.line.high}_to"]
    if scores and total is not None and total.normal:
        columns |= {f"{name}_z": total.z(n, values) for name, values in columns.items()}
    return columns


def _notes(selection: Selection) -> list[str]:
    line, notes = selection.hypotheses.line, []
    if line is None:
        notes.append("The regions lie in a plane of two LLRs. plots.regions draws them.")
    else:
        value = "the total of the observations so far"
        if selection.total is None:
            value = f"the LLR of H{line.high} against H{line.low}"
        notes.append(
            f"At each n, decide for the hypothesis in whose range {value} lies, ends included, and "
            "otherwise go on. A range with one end is open on the other side, and one with none "
            "is empty. These stops are binding: going on past one can raise another hypothesis's "
            "error."
        )
    if len(selection.rules) > 1:
        notes.append("Before a run, draw one rule at random, by the weights.")
    if selection.total and selection.total.normal:
        notes.append("z is the total's standard score under H0.")
    notes.append(f"{STOPPING_NOTE} spent_under_h0 adds up the wrong decisions so far.")
    return notes
