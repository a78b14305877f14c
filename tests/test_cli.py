import csv
import gzip
import json
import math
import os
import signal
import subprocess
import sys
import time

import pytest
from pytest import approx
from scipy import stats
from support import COIN, NILE, cli, command, designed, nystrom
from test_workbooks import saved as workbook

import seqopt
from seqopt.cli.fitting import in_blocks, wrapped


@pytest.fixture
def saved(tmp_path):
    designed("iid").test.save(tmp_path / "iid.json")
    return tmp_path / "iid.json"


def test_design_then_run_on_the_nile(tmp_path):
    test, plot = tmp_path / "nile.json", tmp_path / "path.png"
    report = cli(
        "design",
        "--h0",
        "norm(1100, 130)",
        "--h1",
        "norm(850, scale=130)",
        "--save",
        test,
        "--diagnostics",
    ).stdout
    for words in "thresholds", "run length under H1", "lambda0", "Wald", "fixed sample", "Bellman":
        assert words in report
    found = json.loads(
        cli("run", test, NILE, "--column", "volume", "--json", "--plot", plot).stdout
    )
    assert (found["decision"], found["n"], found["line"]) == ("h0", 1, 2)
    assert found["llr"] == approx((975 - 1120) * 250 / 130**2)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_every_design_option_reaches_the_library():
    options = (
        "--under bernoulli(0.45) --horizon 40 --randomize --alpha 0.1 --solver highs --method dual"
    )
    done = cli(
        "design",
        "--h0",
        "bernoulli(3/10)",
        "--h1",
        "bernoulli(0.6)",
        *options.split(),
        "--option",
        "presolve=off",
        "--json",
    )
    found = json.loads(done.stdout)
    assert (found["alpha"], found["beta"]) == approx((0.1, 0.05))
    assert (found["under"], found["horizon"], found["solver"]) == ("bernoulli(p=0.45)", 40, "highs")


def test_no_decision_yet_says_how_far_the_thresholds_are(saved):
    found = json.loads(cli("run", saved, "--json", input="0.7\n0.8\n", code=3).stdout)
    assert (found["decision"], found["n"]) == (None, 2)
    assert (found["to_lower"], found["to_upper"]) == approx((2.865849, 1.865849), abs=1e-4)


def test_a_live_stream_is_answered_at_the_deciding_observation(saved):
    with subprocess.Popen(
        command("run", saved, "-"), stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(b"2\n2\n")
        process.stdin.flush()
        assert process.wait(timeout=60) == 0  # with standard input still open
        assert b"H1 after 2" in process.stdout.read()


def test_a_bad_line_counts_only_before_the_decision(saved, tmp_path):
    data = tmp_path / "x.csv"
    data.write_text("x\n2\n2\noops\n")
    assert "H1 after 2" in cli("run", saved, data).stdout
    designed("discrete").test.save(saved)
    data.write_text("x\n1\n\n0\n7\n")
    assert "Line 5: Observation 3 is 7" in cli("run", saved, data, code=2).stderr


def test_pairs_for_a_switching_model(saved):
    designed("markov").test.save(saved)
    done = cli("run", saved, "--column", "level", "--json", input="state,level\n1,2\n1,2\n")
    assert json.loads(done.stdout)["llr"] == designed("markov").test.run([(2, 1)] * 2).llr


def llr_of(model, tmp_path, data, *options, code=3):
    """Runs a test that is far from deciding, on a file and on standard input."""
    test, file = tmp_path / "wide.json", tmp_path / "data"
    seqopt.Test(model, -50, 50).save(test)
    file.write_bytes(data if isinstance(data, bytes) else data.encode())
    runs = [cli("run", test, at, "--json", *options, input=data, code=code) for at in (file, "-")]
    assert runs[0] == runs[1]
    return json.loads(runs[0].stdout)["llr"] if code == 3 else runs[0].stderr


def test_the_label_that_is_1_is_the_users_choice(tmp_path):
    one, zero, data = math.log(0.6 / 0.3), math.log(0.4 / 0.7), "result\nPASS\nfail\nPass\n"
    assert llr_of(COIN, tmp_path, data, "--one", "pass") == approx(2 * one + zero)
    assert llr_of(COIN, tmp_path, data, "--zero", "Pass") == approx(one + 2 * zero)
    assert llr_of(COIN, tmp_path, "true\n", "--one", "false") == approx(zero)
    words = "--one", "dent", "--one", "crack", "--zero", "fine"
    assert llr_of(COIN, tmp_path, "dent\nfine\ndent\ncrack\n", *words) == approx(3 * one + zero)
    assert "--one pass or --one fail" in llr_of(COIN, tmp_path, "PASS\npass\n", code=2)


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("discrete", "--one dent", "Give it with --zero"),
        ("discrete", "--one yes --zero YES", "both 1 and 0"),
        ("discrete", "--one yes --totals", "Totals are numbers"),
        ("iid", "--one yes", "such as a Bernoulli test"),
    ],
)
def test_options_that_do_not_fit_the_test(kind, options, cause, saved):
    designed(kind).test.save(saved)
    assert cause in cli("run", saved, *options.split(), code=2).stderr


def test_of_two_columns_for_one_value_the_last_counts(tmp_path):
    options = "--column", "x", "--column", "y"
    assert llr_of(seqopt.examples.iid(), tmp_path, "x,y\n7,2\n", *options) == approx(1.5)


def test_labels_and_vectors(tmp_path):
    grades = [seqopt.Categorical({"Good": p, "poor": 1 - p}) for p in (0.9, 0.6)]
    model = seqopt.Hypotheses(*grades)
    assert llr_of(model, tmp_path, "grade\ngood\nPOOR\n") == approx(math.log(6 / 9 * 4))
    assert "Line 3: 'fair' is none of" in llr_of(model, tmp_path, "x\ngood\nfair\n", code=2)
    model = seqopt.Hypotheses(*map(stats.multivariate_normal, ([0, 0], [1, 0])))
    for columns in ["--column", "b,a"], ["--column", "3", "--column", "2"]:
        assert llr_of(model, tmp_path, "id,a,b\n1,7,2\n2,9,3\n", *columns) == approx(1.5 + 2.5)
    first = seqopt.Independent(grades[0], COIN.h0, stats.norm(0))
    model = seqopt.Hypotheses(first, seqopt.Independent(grades[1], COIN.h1, stats.norm(1)))
    assert llr_of(model, tmp_path, "poor;Yes;1,5\n", "--one", "yes") == approx(math.log(8) + 1)


def test_packed_files_and_workbooks(tmp_path):
    model, rows = seqopt.examples.iid(), [["x"], ["furlongs"], [2], [1.25]]
    options = "--sheet", "May", "--units"
    assert llr_of(model, tmp_path, workbook([[9]], May=rows), *options) == approx(2.25)
    assert llr_of(model, tmp_path, gzip.compress(b"x\nmm\n2\n1.25\n")) == approx(2.25)
    # Damage that decides at once, far ahead of the checksum that shows it.
    stored = gzip.compress(b"10.5\n" + b"0.5\n" * 10_000, compresslevel=0)
    assert "damaged" in llr_of(model, tmp_path, stored.replace(b"10.5", b"90.5"), code=2)


def test_simulate_and_evaluate_curves(saved, tmp_path):
    rows = json.loads(
        cli("simulate", saved, "--seed", 1, "--json", "--plot", tmp_path / "n.svg").stdout
    )
    assert rows[1]["accept_h0"] == approx(0.05, abs=4 * rows[1]["accept_h0_se"])
    done = cli(
        "simulate",
        saved,
        "--exact",
        "--under",
        "norm(theta,1)",
        "--theta",
        "0:1:3",
        "--json",
        "--plot",
        tmp_path / "oc.png",
    )
    assert json.loads(done.stdout)[1]["run_length"] == approx(
        nystrom(1, -2.365849, 2.365849, 0.5)[2], rel=1e-4
    )


def test_a_missing_solver_is_listed_with_its_remedy():
    # A process of its own, since Pyomo remembers where it found a program.
    listing = subprocess.check_output(command("solvers", "--json"), env=os.environ | {"PATH": ""})
    remedies = {row["solver"]: row["install"] for row in json.loads(listing)}
    assert remedies["cbc"] == "apt-get install coinor-cbc"


def test_compare_and_export(tmp_path):
    done = cli("compare", "iid", "--grid", "40,warp:60", "--solver", "highs,policy", "--csv")
    assert [row["points"] for row in csv.DictReader(done.stdout.splitlines())] == [
        "40",
        "40",
        "60",
        "60",
    ]
    cli("export", "ar1", tmp_path / "m.lp", "--grid", "9x5")
    assert "test_proceed(44):" in (tmp_path / "m.lp").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["design"], "Name a model"),
        (["design", "iid", "--alpha", "5"], "For 5%"),
        (["design", "iid", "--horizon", "10"], "11 is the least"),
        (["design", "iid", "--save", "no/such/folder.json"], "does not exist"),
        (["design", "--h0", "print(1)", "--h1", "norm(1)"], "Unknown process"),
        (["run", "missing.json", "x.csv"], "Cannot read missing.json"),
    ],
)
def test_bad_input_exits_with_2(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in cli(*arguments, code=2).stderr


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "seqopt", "--help"],
        capture_output=True,
        text=True,
    )
    assert "paper" in done.stdout and "typer" in done.stderr
    assert not any(name in done.stderr for name in ("pyomo", "scipy", "numpy", "openpyxl"))


# Announces that the solver itself is at work, so that the signal lands inside it.
ANNOUNCING = """
import subprocess, sys, highspy
from seqopt.cli.app import main
from seqopt.solvers.registry import BACKENDS
def announced(work):
    return lambda *arguments, **settings: print(flush=True) or work(*arguments, **settings)
def watched(*arguments):
    highspy.Highs.run = announced(highspy.Highs.run)
    subprocess.Popen.communicate = announced(subprocess.Popen.communicate)
    return run(*arguments)
backend = BACKENDS[sys.argv[-1]]
run, backend.run = backend.run, watched
main()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("name", ["highs", "glpk", "cbc"])
def test_ctrl_c_ends_a_solve_and_leaves_nothing(name, need, tmp_path):
    need(name)
    arguments = [
        "design",
        "ar1",
        "--grid",
        "71x61",
        "--save",
        tmp_path / "t.json",
        "--solver",
        name,
    ]
    with subprocess.Popen(
        [sys.executable, "-c", ANNOUNCING, *arguments],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_paper(tmp_path):
    cli("paper", "--out", tmp_path)

    def rows(name):
        return list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))

    assert [len(list(tmp_path.glob(f"*.{kind}"))) for kind in ("csv", "md", "png")] == [8, 8, 4]
    for model in seqopt.examples.__all__:
        for row, rival in zip(rows(f"{model}_optimal"), rows(f"{model}_wald"), strict=True):
            for error in "alpha", "beta":
                assert float(row[error]) == approx(
                    float(row[f"target_{error}"]), abs=4 * float(row[f"{error}_se"])
                )
            assert 0.7 < float(rival["optimal_over_wald"]) < 0.9
    assert float(rows("ar1_equal_errors")[0]["run_length"]) == approx(7.45, abs=0.01)
    losses = [float(row["loss"]) for row in rows("ar1_polynomial")]
    assert losses[1] > 0.02 > 0.005 > losses[2] > 0


def test_a_cured_retry_is_told_under_diagnostics(monkeypatch, capsys):
    from seqopt.cli import designing
    from seqopt.solvers.backend import Answer
    from seqopt.solvers.highs import Highs

    assert "Attempt" not in cli("design", "iid", "--diagnostics").stdout
    honest = Highs.run

    def run(self, lp, request):
        return honest(self, lp, request) if request.careful else Answer("failed")

    monkeypatch.setattr(Highs, "run", run)
    designing.design("iid", diagnostics=True)
    assert "Attempt 1 with highs" in capsys.readouterr().out.partition("From the LP's duals")[2]
    designing.design("iid", diagnostics=True, json=True)
    assert "Attempt 1" in json.loads(capsys.readouterr().out)["diagnostics"]["solver notes"][0]


def test_verbose_tells_the_stages_and_twice_the_iterations():
    design = "design", "iid", "--solver", "policy", "--json"
    quiet, once = cli(*design), cli("--verbose", *design)
    twice = cli("--verbose", *design, "--verbose")
    assert quiet.stderr == "" and json.loads(twice.stdout)["alpha"] == approx(0.05)
    assert once.stderr.count("Solving the LP") == twice.stderr.count("Solving the LP") == 1
    assert "targets missed" in twice.stderr and "targets missed" not in once.stderr


def test_output_fits_a_terminal_and_loses_nothing():
    report = designed("markov").report()
    lines = wrapped(report, 80).splitlines()
    assert max(map(len, lines)) <= 80 < max(map(len, wrapped(report, None).splitlines()))
    assert " ".join(lines).split() == report.split()
    assert len(lines[1]) - len(lines[1].lstrip()) == lines[0].index("Hypotheses")
    rows = [{"of": "x", "n": n, "note": None, "alpha": 0.25, "run_length": 5} for n in (1, 2)]
    first, second = in_blocks(seqopt.Table(rows), 17).split("\n\n")
    assert first == "of  n  alpha\nx   1  0.25\nx   2  0.25"
    assert second == "of  n  run_length\nx   1  5\nx   2  5"


def test_every_command_takes_verbose():
    from typer.main import get_command

    from seqopt.cli.app import app

    for each in get_command(app).commands.values():
        assert any("--verbose" in option.opts for option in each.params), each.name


def test_the_log_is_printed_above_a_progress_bar(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    shown = cli("design", "iid", "--verbose").stderr
    # The bar's line is erased first, and the bar is drawn again afterwards.
    before, _, after = shown.partition("Solving the LP")
    assert before.rpartition("\x1b[2K")[2].startswith("[") and "Discretising" in after
