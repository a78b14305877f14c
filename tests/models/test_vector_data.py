"""Vectors and labels as data, in model strings and in files."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy.stats import bernoulli, multinomial, norm, poisson, rv_histogram
from scipy.stats import multivariate_normal as mvn

import seqopt
from seqopt import Categorical, Hypotheses, Independent, InputError
from seqopt.models.parse import parse_process
from seqopt.models.records import describe

FIXTURES = Path(__file__).parent.parent / "fixtures" / "v2" / "vectors"
GOOD, BAD = (
    Categorical({"pass": 0.9, "fail": 0.1}),
    Categorical({"fail": 0.3, "inf": 0.1, "pass": 0.6}),
)
NORMALS = mvn([0, 1], [[2, 1], [1, 2]]), mvn([1, 1], [1, 3])
COUNTS = multinomial(5, [0.5, 0.3, 0.2]), multinomial(5, [0.4, 0.3, 0.3])
ROWS, SHARES = [(0.5, 2.0), (-1.0, 0.25)], [(1, 2, 2), (5, 0, 0)]
# Each with two observations and their LLR.
KINDS = {
    "labels": ((GOOD, BAD), ["pass", "fail"], np.log(0.6 / 0.9 * 3)),
    "normal": (NORMALS, ROWS, sum(NORMALS[1].logpdf(ROWS) - NORMALS[0].logpdf(ROWS))),
    "shift": ((mvn([0, 0], 4), mvn([2, 0], 4)), ROWS, (0.5 - 1) / 2 - 1),
    "one value": ((mvn(0), mvn(1)), [0.25, 1.0], 0.25),
    "counts": (COUNTS, SHARES, sum(COUNTS[1].logpmf(SHARES) - COUNTS[0].logpmf(SHARES))),
    "mixed": (
        (Independent(norm(), GOOD, poisson(1)), Independent(norm(1), BAD, poisson(2))),
        [(1.5, "fail", 0), (0.5, "pass", 2)],
        1 + np.log(2) + 2 * np.log(2) - 2,
    ),
}


def wide(*laws):
    return seqopt.Test(Hypotheses(*laws), -9, 9)


@pytest.mark.parametrize("kind", KINDS)
def test_every_container_gives_the_llr(kind, need):
    need("pandas")
    import pandas as pd

    laws, data, llr = KINDS[kind]
    test, frame = wide(*laws), pd.DataFrame(data)
    containers = [
        data,
        iter(data),
        pd.Series(data),
        np.array(data, object if kind == "mixed" else None),
    ]
    containers += [frame, frame.to_records(index=False)] if frame.shape[1] > 1 else []
    for container in containers:
        assert test.run(container) == (None, 2, approx(llr))
    ax = seqopt.plots.path(test, frame.squeeze(), ax=Figure().add_subplot())
    assert any(line.get_ydata()[-1] == approx(llr) for line in ax.lines)


def test_an_array_is_read_in_bulk_as_it_is_one_by_one():
    test = seqopt.Test(Hypotheses(mvn([0, 0]), mvn([0.05, 0], [1, 1.1])), -9, 9)
    data = np.random.default_rng(0).normal(size=(20_000, 2))
    outcome = test.run(data)
    assert outcome.n > 600 and outcome == approx(test.run(data.tolist()))


def test_a_label_that_one_hypothesis_lacks_decides():
    assert wide(GOOD, BAD).run(["pass", "inf", "pass"]) == ("h1", 2, np.inf)
    assert Hypotheses(*KINDS["mixed"][0]).columns == (None, ("pass", "fail", "inf"), None)


@pytest.mark.parametrize(
    ("kind", "x", "cause"),
    [
        ("labels", "Pass", "'Pass', but it must be one of the labels 'pass', 'fail', 'inf'"),
        ("labels", 1.0, "one of the labels"),
        ("labels", ["pass"], "one of the labels"),
        ("normal", (1, 2, 3), "has 3 values where the model takes 2"),
        ("normal", 1.0, "a vector of 2 values"),
        ("normal", "12", "a vector of 2 values"),
        ("normal", (1, np.nan), "value 2, nan, must be a finite number"),
        ("counts", (1, 2, 3), "impossible under both"),
        ("counts", (6, -1, 0), "impossible under both"),
        ("mixed", (0, "ok", 1), "value 2, 'ok', must be one of the labels"),
        ("mixed", (0, "pass", 0.5), r"\(0.0, 'pass', 0.5\), which is impossible"),
    ],
)
def test_a_bad_observation_raises_and_changes_nothing(kind, x, cause):
    laws, data, llr = KINDS[kind]
    monitor = wide(*laws).start()
    monitor.update(data[0])
    with pytest.raises(InputError, match=f"Observation 2 .*{cause}"):
        monitor.update(x)
    assert monitor.update(data[1]) == (None, 2, approx(llr))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Categorical({"a": 0.5, "b": 0.4}), "sum to 0.9, not 1"),
        (lambda: Categorical({"a": 1.5, "b": -0.5}), "between 0 and 1"),
        (lambda: Categorical({0: 0.5, 1: 0.5}), "rv_discrete"),
        (lambda: Categorical([0.5, 0.5]), "each label with its probability"),
        (lambda: Independent([norm(), norm()]), r"Independent\(\*list\)"),
        (lambda: Independent(norm(), seqopt.AR1(0)), "Component 2"),
        (lambda: Hypotheses(mvn([0, 0]), mvn([0, 0, 1])), "dimension.*2 and 3 values"),
        (lambda: Hypotheses(GOOD, bernoulli(0.1)), "different kinds"),
        (lambda: Hypotheses(Independent(norm(), poisson(1)), mvn([0, 0])), "different kinds"),
        (lambda: Hypotheses(mvn([0, 0]), Independent(norm(), norm())), "identical"),
        (lambda: Hypotheses(GOOD, Categorical({"fail": 0.1, "pass": 0.9})), "identical"),
        (
            lambda: Hypotheses(mvn([0, 0]), mvn([1, 1], np.ones((2, 2)), allow_singular=True)),
            "covariance of h1 is not positive definite",
        ),
        (
            lambda: parse_process("multivariate_normal([0, 0], [[1, 2], [2, 1]])"),
            "not positive def",
        ),
        (lambda: parse_process("multivariate_normal([0, 0], [[1, 0], [0.5, 1]])"), "not symmetric"),
        (lambda: parse_process("multivariate_normal([0, 0, 0], [1, 1])"), "shape"),
        (lambda: parse_process("multinomial(5, [0.5, 0.2])"), "sum to 0.7"),
        (lambda: parse_process("multinomial(2.5, [0.5, 0.5])"), "whole number"),
        (
            lambda: parse_process("Categorical({'a': 0.5, 'b': 0.5, 'a': 0.5})"),
            "'a' is listed twice",
        ),
        (lambda: parse_process("Categorical({a: 1})"), "labels in quotes"),
        (lambda: wide(*NORMALS).run(np.zeros((4, 3))), "takes 2 columns"),
        (lambda: wide(GOOD, BAD).start().update_total(3, 1), "one by one"),
    ],
)
def test_bad_models_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize("kind", KINDS)
def test_model_strings_and_files_hold_them(kind, tmp_path):
    laws, data, llr = KINDS[kind]
    monitor = wide(*(parse_process(describe(law)) for law in laws)).start()
    monitor.update(data[0])
    monitor.save(path := tmp_path / "m.json")
    assert json.loads(path.read_text())["version"] == 2
    assert seqopt.resume(path).update(data[1]) == (None, 2, approx(llr))
    with pytest.raises(InputError, match="designed on"):
        seqopt.load(path, Hypotheses(*reversed(laws)))


def test_any_text_is_a_label(tmp_path):
    labels = ["name", "parameters", "-inf", 'it\'s "so"', "é\n", " "]
    laws = [
        Categorical(dict(zip(labels, np.roll([0.5] + [0.1] * 5, k), strict=True))) for k in (0, 4)
    ]
    wide(*(parse_process(describe(law)) for law in laws)).save(tmp_path / "t.json")
    assert seqopt.load(tmp_path / "t.json").run(labels[1:]).llr == approx(np.log(5))


def test_a_component_of_ones_own_must_be_passed_again(tmp_path):
    own = rv_histogram(([1, 2], [0, 1, 2]), density=False)
    model = Hypotheses(Independent(own, GOOD), Independent(own, BAD))
    seqopt.Test(model, -1, 1).save(path := tmp_path / "t.json")
    with pytest.raises(InputError, match="hypotheses="):
        seqopt.load(path)
    assert seqopt.load(path, model).run([(0.5, "fail")]).decision == "h1"


@pytest.mark.parametrize("kind", ["labels", "normal", "counts", "mixed", "clock", "three"])
def test_version_2_files_still_open(kind):
    test = seqopt.load(FIXTURES / f"{kind}.json")
    for run in json.loads((FIXTURES / "runs.json").read_text())[kind]:
        outcome = test.run(run["data"], seed=0)
        assert outcome[:2] == (run["decision"], len(run["data"]))
        assert np.array(outcome.llr) == approx(np.array(run["llr"], float))
