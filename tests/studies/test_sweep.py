import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx
from scipy.stats import bernoulli
from support import Autoregression, cli, command, shift

import seqopt
from seqopt import Hypotheses
from seqopt.studies import sweeping

MODELS = {"=shift": shift(1), "coin": Hypotheses(bernoulli(0.3), bernoulli(0.7))}
CASES = {"targets": [0.05, (0.1, 0.01)], "solvers": ["highs", "nonesuch"]}


@pytest.fixture(scope="module")
def serial():
    return seqopt.sweep(MODELS, **CASES, workers=1)


def test_one_table_serially_on_threads_and_on_processes(serial):
    assert serial["status"] == ["optimal", "unsupported"] * 4
    assert serial["run_length"][:3] == [approx(5.574952), None, approx(7.912994)]
    assert seqopt.sweep(MODELS, **CASES) == serial
    with ThreadPoolExecutor(2) as threads:
        assert seqopt.sweep(MODELS, **CASES, executor=threads) == serial


def test_the_command_ends_without_a_warning():
    sweep = command("sweep", "--h0", "norm(0,1)", "--h1", "norm(1,1)", "--target", "0.05,0.1")
    ended = subprocess.run(sweep, capture_output=True, text=True, check=True)
    assert "5.57495" in ended.stdout and "Warning" not in ended.stderr


def test_the_same_table_on_dask(serial, dask_client):
    with dask_client(workers=2, threads=1) as client:
        assert seqopt.sweep(MODELS, **CASES, executor=client.get_executor()) == serial
        remote = cli("sweep", "iid", "--csv", "--scheduler", client.scheduler.address).stdout
    assert remote == seqopt.sweep("iid", targets=[0.1, 0.05, 0.01], workers=1).to_csv()


def test_a_worker_that_dies_loses_only_its_own_case():
    parent = os.getpid()

    class Fatal:
        start = 0.0

        def given(self, state):
            return shift(1).h1 if os.getpid() == parent else os._exit(1)

        def advance(self, state, x):
            return x

    table = seqopt.sweep([Hypotheses(shift(1).h0, Fatal()), shift(1)], targets=0.05, workers=2)
    assert table["status"] == ["failed", "optimal"]


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    out, calls, real = tmp_path / "sweep.csv", [], sweeping.design
    whole = seqopt.sweep(MODELS, targets=[0.1, 0.05], workers=1)

    def design(*arguments, **settings):
        calls.append(settings["errors"])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*arguments, **settings)

    monkeypatch.setattr(sweeping, "design", design)
    with pytest.raises(KeyboardInterrupt):
        seqopt.sweep(MODELS, targets=[0.1, 0.05], workers=1, out=out)
    assert seqopt.sweep(MODELS, targets=[0.1, 0.05], workers=1, out=out) == whole
    assert len(calls) == 5 and out.read_text() == whole.to_csv()


def test_a_changed_case_is_not_taken_from_the_file(tmp_path):
    def lengths(mean, **settings):
        models = {"mine": Hypotheses(Autoregression(0), Autoregression(0, mean))}
        return seqopt.sweep(models, targets=0.05, workers=1, out=tmp_path / "s.csv", **settings)[
            "run_length"
        ][0]

    assert len({lengths(1), lengths(2), lengths(1, horizon=12)}) == 3
    assert len((tmp_path / "s.csv").read_text().splitlines()) == 4


def test_a_foreign_file_is_left_alone(tmp_path):
    (tmp_path / "s.csv").write_text("mine,too\n")
    with pytest.raises(seqopt.InputError, match="left as it is"):
        seqopt.sweep("iid", targets=0.05, out=tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text() == "mine,too\n"
