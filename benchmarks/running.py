"""How long it takes to use a test."""

import csv
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measure import Result, peak, ratio
from scipy.stats import norm

import seqopt
from seqopt import examples


def use():
    rng, frozen = np.random.default_rng(0), (norm(0, 1), norm(1, 1))
    best = seqopt.design(examples.iid(), alpha=0.05, beta=0.05)
    draws = partial(rng.standard_normal, round(1e6 * best.run_length))
    simulated = partial(seqopt.simulate, best.test, runs=10**6, seed=1)
    yield ratio("a million simulated runs / drawing their numbers", simulated, draws, 5)

    x = rng.normal(0.5, 1, 10**6)
    pairs = np.column_stack([x, rng.integers(0, 2, len(x))])
    # Thresholds that are never reached, and vary with the state where there is one.
    for name, data, states in (
        ("iid", x, None),
        ("markov", pairs, [0, 1]),
        ("ar1", x, np.linspace(-5, 5, 241)),
    ):
        far = 1e9 + np.arange(np.size(states))
        test = seqopt.Test(getattr(examples, name)(), -far, far, states=states)
        yield ratio(
            f"{name}: run on an array / its two SciPy log-densities",
            partial(test.run, data),
            lambda: [law.logpdf(x) for law in frozen],
            5,
        )
        stream = data[:3000].tolist()
        yield ratio(
            f"{name}: one frozen logpdf / one update",
            lambda: [frozen[0].logpdf(0.3) for _ in range(3000)],
            lambda test=test, stream=stream: list(map(test.start().update, stream)),
            10,
            higher=True,
        )

    with tempfile.TemporaryDirectory() as folder:
        saved, data, sizes = Path(folder, "test.json"), Path(folder, "data.txt"), []
        seqopt.Test(examples.iid(), -1e9, 1e9).save(saved)
        for lines in 10**5, 10**7:
            data.write_text("0.25\n0.75\n" * (lines // 2))
            sizes.append(peak("-m", "seqopt", "run", saved, data, codes=[3]))
    detail = f"{sizes[1][0]:.0f} MB / {sizes[0][0]:.0f} MB; {sizes[1][1]:.0f} s"
    yield Result(
        "seqopt run: memory at 10⁷ lines / at 10⁵", sizes[1][0] / sizes[0][0], 1.05, detail
    )

    def python(*arguments):
        return partial(subprocess.check_output, [sys.executable, *arguments])

    imports = python("-c", "import pyomo.environ, scipy.stats")
    yield ratio(
        "seqopt --help / importing Pyomo and scipy.stats",
        python("-m", "seqopt", "--help"),
        imports,
        1,
    )


def paper():
    with tempfile.TemporaryDirectory() as folder:
        yield Result(
            "seqopt paper: seconds", peak("-m", "seqopt", "paper", "--out", folder)[1], 120
        )
        scores = [
            abs(float(row[name]) - float(row[f"target_{name}"])) / float(row[f"{name}_se"])
            for path in Path(folder).glob("*_optimal.csv")
            for row in csv.DictReader(path.read_text().splitlines())
            for name in ("alpha", "beta")
        ]
    yield Result(
        "seqopt paper: largest miss in standard errors",
        max(scores),
        4,
        f"{len(scores)} error rates",
    )
