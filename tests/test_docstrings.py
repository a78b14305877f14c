"""Every public name has a docstring that fits its code, and every example in one is true."""

import dataclasses
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import seqopt
from seqopt.solvers.solution import BlockSolution

MODULES = "examples", "plots"
NAMES = {name: getattr(seqopt, name) for name in seqopt.__all__ if name not in MODULES} | {
    f"{module}.{name}": getattr(getattr(seqopt, module), name)
    for module in MODULES
    for name in getattr(seqopt, module).__all__
}

# Users get these from seqopt and never call them, so they describe attributes, not parameters.
RESULTS = {
    "Certificate", "Design", "Diagnostics", "Evaluation", "Monitor", "Outcome", "Simulation",
    "Solution",
}  # fmt: skip

# The public methods and properties, and the attributes that a class's docstring must list.
PERFORMANCE = "accept accept_h0 accept_h1 undecided run_length pmf quantile"
BLOCK = "multipliers kernel test test_for"
MEMBERS = {
    seqopt.Certificate: "primal_residual dual_residual gap worst passed",
    seqopt.Design: "test errors alpha beta run_length error optimum lower_bound gap "
    "least_favourable multipliers solution notes report summary",
    seqopt.Diagnostics: "cost costs weights steps run_length achieved prices action_visits visits "
    "table actions randomized points proceed accept_h1 accept_h0 alpha beta multipliers off_grid "
    "edge_mass bellman_slack warnings report",
    seqopt.Evaluation: f"{PERFORMANCE} error",
    seqopt.Hypotheses: "h0 h1",
    seqopt.Kernel: "H z0 z1 start llr state n clock points",
    seqopt.Monitor: "update update_total run thresholds save outcome next_look decision n llr "
    "state",
    seqopt.Outcome: "decision n llr",
    seqopt.Process: "start given advance",
    seqopt.Simulation: f"{PERFORMANCE} accept_se accept_h0_se accept_h1_se undecided_se "
    "run_length_se runs",
    seqopt.Solution: f"{BLOCK} rho diagnostics objective status solver version method iterations "
    "timings certificate notes blocks",
    BlockSolution: BLOCK,
    seqopt.Table: "rows columns to_csv to_json to_markdown to_dataframe",
    seqopt.Test: "thresholds run start table save hypotheses horizon looks randomized figures",
}

ROOT = Path(seqopt.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in ROOT.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


def sections(thing):
    """The text under each heading of a docstring. One that is inherited does not count."""
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def listed(thing, heading):
    """The names in a section, whose entries are lines such as `alpha, beta : float`."""
    entries = re.findall(r"^\S.*", sections(thing).get(heading, ""), flags=re.M)
    return [name for entry in entries for name in entry.partition(" : ")[0].split(", ")]


def parameters(function):
    """The names in a signature, with their stars."""
    found = inspect.signature(function).parameters.values()
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [stars.get(each.kind, "") + each.name for each in found if each.name != "self"]


def expected_parameters(name):
    thing = NAMES[name]
    if not inspect.isclass(thing):
        return parameters(thing)
    called = name not in (*RESULTS, "Process") and inspect.isfunction(thing.__init__)
    return parameters(thing.__init__) if called else []


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_a_summary_an_example_and_its_parameters(name):
    thing = NAMES[name]
    assert thing.__doc__.partition("\n")[0].endswith(".")
    assert ">>> " in sections(thing).get("Examples", "")
    assert thing.__module__ in WITH_EXAMPLES
    assert sorted(listed(thing, "Parameters")) == sorted(expected_parameters(name))
    if not inspect.isclass(thing):
        returns = inspect.signature(thing).return_annotation is not None
        assert ("Returns" in sections(thing)) == returns


@pytest.mark.parametrize("owner", MEMBERS, ids=lambda owner: owner.__name__)
def test_public_members_are_described(owner):
    for name in set(MEMBERS[owner].split()) - set(listed(owner, "Attributes")):
        member = getattr(owner, name)
        assert callable(member) or hasattr(member, "__get__"), f"List {name} under Attributes."
        assert (member.__doc__ or "").partition("\n")[0].endswith("."), name
        if inspect.isfunction(member):
            assert sorted(listed(member, "Parameters")) == sorted(parameters(member)), name


def test_listed_attributes_exist():
    model = seqopt.examples.iid()
    made_in_init = {
        seqopt.Kernel: seqopt.discretize(model, grid=5),
        seqopt.Monitor: seqopt.Test(model, -1, 1).start(),
        seqopt.Table: seqopt.Table([]),
    }
    for owner in filter(inspect.isclass, NAMES.values()):
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else []
        present = {*dir(made_in_init.get(owner, owner)), *(field.name for field in fields)}
        assert set(listed(owner, "Attributes")) <= present, owner


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_are_true(module, tmp_path, monkeypatch):
    """Each starts without any name, so that it runs as a reader would paste it."""
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for example in doctest.DocTestFinder().find(import_module(module), globs={}):
        runner.run(example, out=report.append)
        pyplot.close("all")
    assert runner.tries
    assert not runner.failures, "".join(report)
