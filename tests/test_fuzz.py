"""Model strings and saved tests give a result or an InputError, whatever they are fed.

FUZZ_EXAMPLES=20000 makes a long run.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from support import command
from test_storage import FIXTURES

import seqopt
from seqopt import InputError
from seqopt.models.parse import parse_process
from seqopt.models.records import describe

fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 300)),
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
NAMES = "norm t truncnorm vonmises laplace bernoulli poisson binom Normal Uniform rv_discrete open "
NAMES += (
    "AR1 ARCH1 MarkovChain MarkovSwitching Categorical Independent multivariate_normal multinomial"
)
atoms = st.sampled_from(
    [
        "0",
        "1",
        "-1",
        "0.5",
        "1e308",
        "1e999",
        "inf",
        "-inf",
        "inf/inf",
        "1/0",
        "9" * 400,
        "'a'",
        "x",
        "[]",
        "None",
        "True",
        "2j",
    ]
)


def calls(inner):
    arguments = st.lists(
        inner
        | st.builds("{}={}".format, st.sampled_from(["loc", "scale", "mu", "a", "values"]), inner),
        max_size=3,
    )
    return st.builds(
        lambda name, items: f"{name}({', '.join(items)})", st.sampled_from(NAMES.split()), arguments
    )


def lists(inner):
    return st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")


def mappings(inner):
    keys = st.sampled_from(["'a'", "'name'", "'inf'", "''", "1", "a"]) | st.text(max_size=3).map(
        repr
    )
    pairs = st.builds("{}: {}".format, keys, inner) | st.just("**a")
    return lists(pairs).map(lambda items: f"{{{items[1:-1]}}}")


expressions = st.recursive(
    atoms,
    lambda inner: calls(inner) | lists(inner) | mappings(inner),
)
# Vectors and labels that are valid often enough to be compared, spelled and read again.
shares = st.sampled_from(["0", "1", "0.5", "1/2", "-0.5", "1e-300", "1e300"])
labelled = mappings(shares).map("Categorical({})".format)
vectors = st.one_of(
    labelled,
    st.builds("multivariate_normal({}, {})".format, lists(shares), lists(shares | lists(shares))),
    st.builds("multinomial({}, {})".format, atoms | st.just("1000"), lists(shares)),
    lists(labelled | calls(shares)).map(lambda items: f"Independent({items[1:-1]})"),
)


@fuzz
@given(calls(expressions) | st.text(max_size=30))
def test_model_strings(text):
    with suppress(InputError):
        process = parse_process(text)
        seqopt.Hypotheses(process, parse_process("norm(7, 3)"))
        assert describe(parse_process(describe(process))) == describe(process)


@fuzz
@given(vectors, vectors)
@example("Independent(poisson(1e300))", "Independent(bernoulli(0))")
def test_model_strings_of_vectors_and_labels(first, second):
    with suppress(InputError):
        spelled = describe(process := parse_process(first))
        assert describe(parse_process(spelled)) == spelled
        seqopt.Hypotheses(process, parse_process(second))


values = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["h0", "norm", "custom", "inf", 10**400]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["name", "parameters", "n"]), inner)
    ),
    max_leaves=5,
)


# Each file, and an observation for it.
FILES = {"monitor": 1, "markov": (1, 1), "chain": 1, "randomized": 1, "horizon": 1, "clock": 1}
FILES |= {
    f"../v2/vectors/{name}": x
    for name, x in (
        ("mixed", (1, "pass", 1)),
        ("normal", (1, 1)),
        ("counts", (1, 1, 3)),
        ("three", "a"),
    )
}


@fuzz
@given(st.sampled_from(list(FILES)), st.data())
def test_saved_tests(tmp_path, kind, data):
    holder = document = json.loads((FIXTURES / f"{kind}.json").read_text())
    for _ in range(9):
        key = data.draw(
            st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder)))
        )
        if not (
            isinstance(holder[key], dict | list) and holder[key] and data.draw(st.integers(0, 4))
        ):
            break
        holder = holder[key]
    if data.draw(st.booleans()):
        holder[key] = data.draw(values)
    else:
        del holder[key]
    (path := tmp_path / "t.json").write_text(json.dumps(document))
    with suppress(InputError):
        monitor = seqopt.resume(path) if kind == "monitor" else seqopt.load(path).start(0)
        assert not np.isnan(monitor.run([FILES[kind]] * 5).llr).any()


@pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["design", "ar1", "--grid", "100000x100000"], "too large"),
        (["design", "ar1", "--grid", "1500x1500"], "too large"),
        (["design", "iid", "--horizon", "9" * 30], "horizon must be"),
        (["design", "--h0", "norm(" + "[" * 5000 + ")", "--h1", "norm(1)"], "Cannot read"),
        (["design", "--h0", "norm(" + "-" * 50 + "1)", "--h1", "norm(2)"], "nest"),
        (["design", "--h0", "zipf(1.1)", "--h1", "zipf(2)"], "Truncate"),
        (["run", "huge", "-"], "over 128 MB"),
        (["run", "nested", "-"], "not a seqopt test"),
        (["run", FIXTURES / "iid.json", "huge"], "no table of text"),
    ],
    ids=range(9),
)
def test_limits_hold_under_a_cap_on_memory_and_time(arguments, cause, tmp_path):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    with open(tmp_path / "huge", "wb") as file:
        file.truncate(2**33)  # sparse
    (tmp_path / "nested").write_text("[" + "[]," * 10_000_001 * ("nested" in arguments) + "[]]")
    done = subprocess.run(
        command(*arguments),
        cwd=tmp_path,
        preexec_fn=cap,
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert done.returncode == 2 and cause in done.stderr
