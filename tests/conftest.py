import importlib.util
import os

import matplotlib
import pytest

import seqopt

matplotlib.use("Agg")

GENERAL = ["highs", "glpk", "cbc", "gurobi"]


@pytest.fixture(scope="session")
def need():
    """Skips a test whose solver or package is absent. CI has them all, so there it fails."""
    installed = seqopt.available_solvers()

    def check(*names):
        for name in names:
            known = name in [*GENERAL, "policy"]
            if not (name in installed if known else importlib.util.find_spec(name)):
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")

    return check


@pytest.fixture(params=GENERAL)
def general(request, need):
    need(request.param)
    return request.param


@pytest.fixture(params=[*GENERAL, "policy"])
def solver(request, need):
    need(request.param)
    return request.param
