import gc
import importlib.util
import os
from contextlib import contextmanager

import matplotlib
import pytest

import seqopt

matplotlib.use("Agg")

GENERAL = ["highs", "glpk", "cbc", "gurobi"]


def pytest_collection_finish():
    gc.freeze()  # or every full collection scans all the imported libraries again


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


@pytest.fixture
def dask_client(need):
    """Opens a client on a cluster of its own, on this machine alone."""
    need("distributed")
    from distributed import Client, LocalCluster

    @contextmanager
    def opened(workers, threads):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=workers, threads_per_worker=threads, **local) as cluster,
            Client(cluster) as client,
        ):
            yield client

    return opened


@pytest.fixture(params=GENERAL)
def general(request, need):
    need(request.param)
    return request.param


@pytest.fixture(params=[*GENERAL, "policy"])
def solver(request, need):
    need(request.param)
    return request.param
