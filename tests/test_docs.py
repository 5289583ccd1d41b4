"""The code in the manual and in the README runs, page by page."""

import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import threedvar_fenicsx as tdv

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page, language):
    """The page's blocks, with other lines blank so that a traceback's numbers are the page's."""
    parts = re.split(rf"(?ms)(?<=^```{language}\n)(.*?)(?=^```)", page.read_text(encoding="utf-8"))
    return "".join(part if i % 2 else "\n" * part.count("\n") for i, part in enumerate(parts))


def pages_with(language):
    pages = [page for page in PAGES if code(page, language).strip()]
    assert pages
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code(page, "python"), page, "exec"), {})


@pages_with("bash")
def test_shell_blocks(page, tmp_path):
    (tmp_path / "threedvar_fenicsx").mkdir()
    examples = Path("threedvar_fenicsx", "examples")
    (tmp_path / examples).symlink_to(ROOT / examples)
    script = f'threedvar() {{ "{sys.executable}" -P -m threedvar_fenicsx "$@"; }}\n'
    script += f'python() {{ "{sys.executable}" -P "$@"; }}\n{code(page, "bash")}'
    run = subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=os.environ, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "18.4" in run.stdout  # both pages estimate the rod's flux


@pytest.mark.parametrize("listing", ["environment.yml", "docker/requirements.txt"])
def test_conda_and_docker_list_every_dependency(listing):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = {re.split("[>=]", entry)[0] for entry in project["dependencies"]} - {"numpy"}
    assert needed <= set(re.findall(r"([\w-]+)[>=]=", (ROOT / listing).read_text(encoding="utf-8")))


def test_the_api_page_is_in_step_with_the_code():
    page = runpy.run_path(str(ROOT / "docs" / "write_api.py"))["page"]()
    assert page == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), "Run `make docs`."
    assert set(tdv.__all__) <= set(re.findall(r"(?m)^### (\w+)$", page))


@pytest.mark.parametrize("name", tdv.__all__)
def test_public_signatures_name_their_types(name):
    value = getattr(tdv, name)
    methods = inspect.getmembers(value, inspect.isfunction)
    functions = [value] if inspect.isfunction(value) else [f for n, f in methods if n[0] != "_"]
    functions += [f for n, f in methods if n in ("__init__", "__getitem__")]
    hints = [hint for function in functions for hint in function.__annotations__.values()]
    ours = [hint for hint in hints if getattr(hint, "__module__", "").startswith(tdv.__name__)]
    hints += [getattr(alias, "__value__", None) for alias in ours]
    assert value.__doc__ and not re.search(r"\bAny\b(?!, \.\.\.)", str(hints))


def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sources = sorted((ROOT / "threedvar_fenicsx").rglob("*.py"))
    paths = [path for path in sources if ">>>" in path.read_text(encoding="utf-8")]
    modules = [import_module(".".join(p.relative_to(ROOT).with_suffix("").parts)) for p in paths]
    results = [doctest.testmod(module, optionflags=doctest.ELLIPSIS) for module in modules]
    assert len(results) >= 4 and not any(result.failed for result in results)


@pytest.mark.parametrize(
    "path",
    [
        "cli.tables.ReadingsTable",
        "core.solution.Norms",
        "core.solution.Solution",
        "core.uncertainty.Deviations",
        "core.uncertainty.MisfitTest",
        "model.sensors.Sensors",
        "online.batch.SolutionBatch",
        "online.model.ReducedStability",
        "online.report.PlacementReport",
        "online.report.Report",
        "online.solution.ReducedSolution",
        "truth.problem.TruthSolution",
        "truth.stability.Stability",
    ],
)
def test_module_paths_that_were_published_still_import(path):
    module, _, name = f"threedvar_fenicsx.{path}".rpartition(".")
    assert getattr(import_module(module), name) is getattr(tdv, name)
