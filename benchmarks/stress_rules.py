"""A test as docs/file-format.md defines it, and the figures that the checker finds for one."""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

TIE = 1e-9  # the format's allowance for data that land on a threshold


class Figures(NamedTuple):
    """α, β and the run length, each within `margins` of `values`.

    A simulation also has `unseen`: what outcomes too rare to have occurred in it could add.
    """

    values: np.ndarray
    margins: np.ndarray
    method: str
    unseen: np.ndarray | None = None


class Rule(NamedTuple):
    """Thresholds indexed [n − 1, state, clock], and the chance that a run uses them."""

    lower: np.ndarray
    upper: np.ndarray
    states: np.ndarray = np.zeros(1)
    clocks: np.ndarray = np.zeros(1)
    weight: float = 1.0
    kappa: float = 0.0

    @classmethod
    def by_stage(cls, lower, upper):
        return cls(np.reshape(lower, (-1, 1, 1)), np.reshape(upper, (-1, 1, 1)))

    @property
    def horizon(self):
        closed = (self.upper - self.lower <= 2 * TIE).all(axis=(1, 2))
        return closed.argmax() + 1 if closed.any() else np.inf

    def decide(self, llr, n, state, clock=0.0):
        """Where the rule decides H0, and where it decides H1."""
        stage = np.minimum(n, len(self.lower)) - 1
        lower = upper = 0.0
        for row, row_share in neighbours(self.states, state):
            for column, column_share in neighbours(self.clocks, clock):
                lower = lower + row_share * column_share * self.lower[stage, row, column]
                upper = upper + row_share * column_share * self.upper[stage, row, column]
        for_h1 = llr >= upper - TIE
        return (llr <= lower + TIE) & ~for_h1, for_h1


def neighbours(nodes, values):
    """(index, share) for linear interpolation that holds the ends constant."""
    if len(nodes) == 1:
        return [(0, 1.0)]
    place = np.interp(np.nan_to_num(values), nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), len(nodes) - 2)
    return [(below, below + 1 - place), (below + 1, place - below)]


def rules_of(test):
    """The rules in the file that `test` saves."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "test.json")
        test.save(path)
        saved = json.loads(path.read_text(encoding="utf-8"))
    kappa = saved["clock"]["kappa"] if saved["clock"] else 0.0
    tables = "lower", "upper", "states", "clocks"
    return [
        Rule(*(np.array(rule[key], float) for key in tables), rule["weight"], kappa)
        for rule in saved["rules"]
    ]
