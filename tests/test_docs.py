"""The code in the manual and in the README runs, page by page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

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
    assert "18.41" in run.stdout  # both pages estimate the rod's flux


def test_the_api_page_lists_every_public_name():
    import threedvar_fenicsx as tdv

    listed = re.findall(
        r"auto\w+:: (\w+)(?:\(\))?$", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == tdv.__all__
