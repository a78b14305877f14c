"""The examples in the manual, and the notebooks."""

import ast
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli

import seqopt

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
# A line that ends in our command, in words that mean the same to shlex as to a shell. It is run
# in this process, since starting Python takes longer than most examples do.
OUR_COMMAND = re.compile(
    r"""((?P<source>.*) \| )?seqopt(?P<arguments>( [\w.,:/-]+| "[^"$`\\]*")+)"""
)


def shell(line):
    done = subprocess.run(["bash", "-ec", line], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def same(value, text):
    """Whether a value is what a comment says, to the digits that it shows."""
    node = ast.parse(text, mode="eval").body
    if isinstance(node, ast.Tuple | ast.List):
        parts = [ast.get_source_segment(text, item) for item in node.elts]
        return len(parts) == len(value) and all(map(same, value, parts))
    shown = ast.literal_eval(text)
    if isinstance(shown, float):
        return np.abs(value - shown) <= 0.51 * 10.0 ** -len(text.partition(".")[2])
    return value == shown


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, clone):
    code = "\n".join(blocks(page, "python"))
    checked = re.sub(
        r"^(\S.*?)  # (.*)$",
        lambda m: f"assert same(({m[1]}), {m[2]!r}), ({m[1]})",
        code,
        flags=re.M,
    )
    (clone / "page.py").write_text(checked)
    runpy.run_path("page.py", {"same": same})


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
def test_shell_examples(page, clone, need):
    if page.name == "solvers.md":
        need("glpk", "cbc", "gurobi")
    for line in "".join(blocks(page, "sh")).splitlines():
        if ours := OUR_COMMAND.fullmatch(line):
            cli(*shlex.split(ours["arguments"]), input=shell(ours["source"] or ":"))
        else:
            shell(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [heading.replace(" ", "-") for heading in words]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name in seqopt.__all__:
        assert getattr(seqopt, name) and re.search(rf"`(seqopt\.)?{name}\b", text), name
    assert {*seqopt._HOME_OF, *seqopt._MODULES} == set(seqopt.__all__)


@pytest.mark.parametrize(("section", "home"), [("Functions", seqopt), ("Plots", seqopt.plots)])
def test_the_reference_lists_the_true_arguments(section, home):
    text = (ROOT / "docs" / "reference.md").read_text().split(f"## {section}\n")[1].split("## ")[0]
    calls = re.findall(r"^\| `(\w+)\((.*?)\)`", text, re.M)
    assert calls
    for name, listed in calls:
        true = [key for key in inspect.signature(getattr(home, name)).parameters if key != "ax"]
        assert re.findall(r"\w+", listed) == true, name


def test_the_map_names_files_that_exist():
    text = (ROOT / "docs" / "contributing.md").read_text()
    package = ROOT / "seqopt"
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", text):
        assert (ROOT / name).exists() or any(package.rglob(name.rstrip("/"))), name
    for path in package.glob("[a-z]*"):
        assert f"`{path.name}" in text or path.name == "py.typed", path.name


@pytest.fixture(scope="module")
def kernel(need):
    """One for all notebooks, since starting it and importing takes as long as running one."""
    need("nbclient", "ipykernel")
    from jupyter_client import KernelManager

    manager = KernelManager(client_class="jupyter_client.AsyncKernelClient")
    manager.start_kernel(extra_arguments=["--HistoryManager.hist_file=:memory:"])
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path, clone, kernel):
    import nbclient
    import nbformat

    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored, fresh = nbformat.read(path, 4), nbformat.read(path, 4)
    (folder := clone / "notebooks").mkdir()
    # Each starts in a folder of its own, and without the names that the others defined.
    start = f"import os; os.chdir({str(folder)!r})\n%reset -f"
    fresh.cells.insert(0, nbformat.v4.new_code_cell(start))
    client = nbclient.NotebookClient(fresh, kernel, timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert plots(fresh) == plots(stored) > 0
