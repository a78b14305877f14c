"""Three hypotheses: the reference designs. `python selection.py` makes each one once."""

from functools import partial

from measure import Result, peak, seconds, yardstick
from scipy.stats import bernoulli, norm, rv_discrete

import seqopt
from seqopt import Hypotheses


def _means(step):
    return Hypotheses(norm(-step), norm(0), norm(step))


def _dice(*laws):
    return Hypotheses(*(rv_discrete(values=(range(3), p)) for p in laws))


def _designs():
    design = partial(seqopt.design, errors=0.05, randomize=True)
    yield "means 1 apart, to 20", partial(design, _means(1), horizon=20)
    yield "means 1 apart", partial(design, _means(1))
    yield "means 0.5 apart", partial(design, _means(0.5))
    yield "five looks", partial(design, _means(0.5), looks=range(15, 76, 15))
    yield (
        "two-sided",
        partial(design, _means(0.5), errors=(0.1, 0.05, 0.1), looks=range(10, 51, 10)),
    )
    for name, model, horizons in (
        ("coins", Hypotheses(*map(bernoulli, (0.3, 0.5, 0.7))), (100, None)),
        ("even dice", _dice((0.6, 0.2, 0.2), (0.2, 0.6, 0.2), (0.2, 0.2, 0.6)), (30, 100)),
        ("uneven dice", _dice((0.5, 0.3, 0.2), (0.2, 0.6, 0.2), (0.25, 0.25, 0.5)), (40, 130)),
    ):
        for horizon in horizons:
            yield f"{name}, horizon {horizon}", partial(design, model, horizon=horizon)


def selection():
    unit = yardstick()
    times = {name: seconds(design, 2) / unit for name, design in _designs()}
    slowest = max(times, key=times.get)
    detail = f"{slowest}; the quickest takes {min(times.values()):.2g}"
    yield Result(
        "three hypotheses: the slowest reference row, in yardsticks", times[slowest], 30, detail
    )
    yield Result("three hypotheses: peak MB of all rows", peak(__file__)[0], 1000)


if __name__ == "__main__":
    for _, design in _designs():
        design()
