"""The docs run as written, and tell of every public name."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import casmhe
from casmhe.io.tables import write_csv

ROOT = Path(__file__).parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def user_folder(tmp_path, monkeypatch, compiler):
    """The files that the examples expect a user to have."""
    monkeypatch.chdir(tmp_path)
    write_csv("hppc.csv", casmhe.simulate("panasonic-18650pf").columns)
    write_csv("drive.csv", casmhe.simulate("panasonic-18650pf", duration_s=400, seed=1).columns)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_run(user_folder, page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "casmhe" in names


def test_the_readmes_commands_run(user_folder):
    lines = [line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines() if line[:7] == "casmhe "]
    assert len(lines) >= 2
    for line in lines:
        subprocess.run(f"{sys.executable} -m {line}", shell=True, check=True)


def test_every_public_name_loads_and_is_documented():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in casmhe.__all__:
        assert getattr(casmhe, name).__name__ == name
        assert f"`{name}" in reference
