"""A test among three or more hypotheses, in progress."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, Pair, shown
from seqopt.base.errors import InputError
from seqopt.models.likelihoods import logs_of, topped
from seqopt.runtime.monitor import Monitor, Outcome
from seqopt.runtime.regions import GO_ON
from seqopt.runtime.selection import Selection


class SelectionMonitor(Monitor):
    """A run among three or more hypotheses. `help(seqopt.Monitor)` describes its members."""

    def __init__(self, selection: Selection, figures: Mapping[str, Any], seed: Any = None) -> None:
        super().__init__(selection, figures, seed)
        self._selection, self.llr = selection, (0.0,) * len(selection.laws)

    def thresholds(self) -> Pair:
        raise self._selection.hypotheses.needs_two(
            "thresholds", "Use test.table() or plots.regions."
        )

    def update(self, x: Any) -> Outcome:
        if self.next_look is None:
            raise self._ended()
        logs = self._path(np.array([x := self._observations.read(x, self.n + 1)]))[0]
        if np.isnan(logs).any():
            raise InputError(
                f"Observation {self.n + 1} is {self._observations.shown(x)}, which is impossible "
                "under all hypotheses that are left. Check the data and the model."
            )
        return self._moved(self.n + 1, logs)

    def _moved(self, n: int, logs: Array) -> Outcome:
        self.n, self.llr = n, tuple(logs.tolist())
        if (decision := self._decisions(np.array([n]), logs[None])[0]) != GO_ON:
            self.decision = f"h{decision}"
        return self.outcome

    def _decisions(self, n: Array, logs: Array) -> Array:
        looks, rule = self._selection.looks, self._selection.rules[self._index]
        due, decisions = np.flatnonzero(looks.has(n)), np.full(len(n), GO_ON)
        decisions[due] = rule.decide(looks.taken(n[due]), logs[due])
        return decisions

    def _path(self, xs: Array) -> Any:
        with np.errstate(invalid="ignore"):
            return topped(self.llr + logs_of(self._selection.laws, xs).cumsum(axis=0))

    def _skim(self, xs: Array) -> int:
        logs = self._path(xs)
        logs = logs[~np.isnan(logs).any(axis=1)]  # once they are NaN, they stay so
        decided = self._decisions(self.n + 1 + np.arange(len(logs)), logs) != GO_ON
        if count := int(decided.argmax()) if decided.any() else len(logs):
            self._moved(self.n + count, logs[count - 1])
        return count

    def _one_llr(self) -> float:
        line = self._selection.hypotheses.line
        return float(line.llr(np.array(self.llr))) if line else 0.0

    def _reach(self, n: int, llr: float) -> None:
        if line := self._selection.hypotheses.line:
            self._moved(n, line.logs(llr, n))

    def _restore_statistic(self, position: Mapping[str, Any]) -> None:
        logs = checks.floats("llr", position["llr"], infinite=True)
        if logs.shape != (len(self.llr),) or logs.max() != 0:
            raise InputError(f"{shown(position['llr'])} are not this test's log-likelihoods.")
        self.llr = tuple(logs.tolist())
