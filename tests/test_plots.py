import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx
from scipy.stats import norm
from support import KINDS, designed

import seqopt
from seqopt import plots


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("kind", KINDS)
def test_plots_of_a_design(kind):
    best, ax = designed(kind), pyplot.subplots()[1]
    assert plots.thresholds(best, ax=ax) is ax
    assert ax.lines[-1].get_ydata()[0] == approx(np.log(19))  # Wald's
    stop, go = (line.get_ydata() for line in plots.costs(best).lines)
    assert (go < stop).any() and (go > stop).any()
    stairs = [patch.get_data() for patch in plots.visits(best).patches]
    drawn = sum(data.values @ np.diff(data.edges) for data in stairs)
    assert drawn == approx(best.solution.diagnostics.visits.sum())


def test_a_path_ends_at_the_decision():
    ax = plots.path(designed("iid").test, [1.5, 1.5, 1.5, 1.5])
    assert ax.lines[-1].get_ydata() == approx([0, 1, 2, 3]) and ax.get_title().startswith("H1")


def test_a_long_path_is_thinned_but_keeps_its_end():
    n = plots.path(designed("iid").test, [0.5] * 20_000 + [9]).lines[-1].get_xdata()
    assert len(n) < 5000 and n[-1] == 20_001


def test_plots_of_results():
    test = designed("iid").test
    curve, found = seqopt.operating_characteristic(test, norm, [0, 1]), seqopt.evaluate(test)
    assert plots.operating_characteristic(curve).lines[0].get_ydata() == approx(
        [0.95, 0.05], rel=1e-4
    )
    assert plots.run_lengths(found).patches[0].get_data().values[0] == found.pmf[1]
    ax = plots.comparison(seqopt.compare("iid", grids=30, solvers=["highs", "nonesuch"]))
    assert [text.get_text() for text in ax.texts] == [" unsupported"]


def test_results_show_as_tables_and_text_stays_text(need):
    best = designed("iid")
    for result in (
        best,
        best.test,
        best.solution,
        best.solution.diagnostics,
        seqopt.evaluate(best.test),
    ):
        assert result._repr_html_().startswith("<table>")
    table = seqopt.Table([{"name": "<b>|", "x": -1.5}, {"name": "@SUM(A1)"}])
    assert "&lt;b&gt;" in table._repr_html_() and "&lt;b&gt;\\|" in table.to_markdown()
    assert table.to_csv() == "name,x\n<b>|,-1.5\n'@SUM(A1),\n"
    need("pandas")
    assert table.to_dataframe()["x"][0] == -1.5
