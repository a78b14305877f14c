import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.stats import logistic
from support import FIVE, KINDS, Autoregression, designed, shift, streams

import seqopt
from seqopt import Hypotheses, InputError

# Written by the release that introduced version 1. They must never be written again.
FIXTURES = Path(__file__).parent / "fixtures" / "v1"


def own(kind):
    return KINDS[kind][0] if kind == "custom" else None


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_test_makes_the_same_decisions(kind, tmp_path):
    test = designed(kind).test
    test.save(tmp_path / "t.json")
    loaded = seqopt.load(tmp_path / "t.json", own(kind))
    assert loaded.figures == test.figures and loaded.figures["alpha"] == designed(kind).alpha
    for under in "h0", "h1":  # the same seed draws the same 10,000 streams
        before, after = (seqopt.simulate(t, under, 10_000, seed=5) for t in (test, loaded))
        assert before.accept_h1 == after.accept_h1 and np.array_equal(before.pmf, after.pmf)
    for seed, data in enumerate(streams(test.hypotheses.h0, 100, 25, 1)):
        assert loaded.run(data, seed) == test.run(data, seed)


@pytest.mark.parametrize("kind", KINDS)
def test_a_monitor_resumes(kind, tmp_path):
    test = designed(kind).test
    for seed, data in enumerate(streams(test.hypotheses.h1, 6, 40, 2)):
        monitor = test.start(seed)
        monitor.run(data[: seed % 3])
        monitor.save(tmp_path / "m.json")
        resumed = seqopt.resume(tmp_path / "m.json", own(kind)).run(data[seed % 3 :])
        assert resumed == monitor.run(data[seed % 3 :]) == approx(test.run(data, seed))


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_open(kind):
    test = seqopt.load(FIXTURES / f"{kind}.json", own(kind))
    for run in json.loads((FIXTURES / "runs.json").read_text())[kind]:
        outcome = test.run(run["data"], seed=run["seed"])
        assert outcome == (run["decision"], len(run["data"]), approx(float(run["llr"])))
    assert test.figures["target_alpha"] == 0.05


def test_a_version_1_monitor_still_resumes():
    assert seqopt.resume(FIXTURES / "monitor.json").run([2.0]) == ("h1", 3, approx(2.5))


def test_own_processes_must_be_passed_again(tmp_path):
    with pytest.raises(InputError, match="hypotheses="):
        seqopt.load(FIXTURES / "custom.json")
    with pytest.raises(InputError, match="designed on"):
        seqopt.load(
            FIXTURES / "custom.json", Hypotheses(Autoregression(0), Autoregression(0.31, 1))
        )

    class Between(Autoregression):
        def given(self, state):
            return logistic(0.5, 0.7)

    test = seqopt.design(shift(1), **FIVE, under=Between(0)).test
    test.save(tmp_path / "t.json")
    with pytest.raises(InputError, match="under="):
        seqopt.load(tmp_path / "t.json")
    assert seqopt.load(tmp_path / "t.json", under=Between(0)).run([0.9] * 30) == test.run(
        [0.9] * 30
    )


GOOD = (FIXTURES / "iid.json").read_text() if FIXTURES.exists() else ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GOOD[: len(GOOD) // 2], "cut short"),
        ("", "cut short"),
        ("year,volume\n", "not a saved test"),
        ('{"name": "other"}', "not a seqopt test"),
        ("[" * 100_000, "not complete JSON"),
        (GOOD.replace('"version": 1', '"version": 3'), "Upgrade seqopt"),
        (GOOD.replace('"rules"', '"rule"'), "'rules' is missing"),
        (GOOD.replace('"norm"', '"describe"'), "Unknown process"),
        (GOOD.replace('"loc": 1', '"loc": 2'), "altered"),
        (GOOD.replace('"lower": [[[-', '"lower": [[[9'), "above its upper"),
    ],
    ids=range(10),
)
def test_a_bad_file_gets_a_clear_error(content, cause, tmp_path):
    (tmp_path / "t.json").write_text(content)
    with pytest.raises(InputError, match=cause):
        seqopt.load(tmp_path / "t.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "t.json"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space"):
        designed("iid").test.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_running_a_saved_test_imports_no_solver_or_plotting():
    code = (
        "import sys, seqopt; assert seqopt.load(sys.argv[1]).run([9]).decision == 'h1'; "
        "print(*{'pyomo', 'highspy', 'matplotlib'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code, FIXTURES / "iid.json"]).strip() == b""
    )
