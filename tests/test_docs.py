"""The docs run as written, tell of every public name, and build as a site."""

import inspect
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest

import casmhe
from casmhe.cell.elements.base import KINDS
from casmhe.io.tables import write_csv
from casmhe.mhe.arrival import ARRIVAL_COSTS
from casmhe.mhe.method import Options
from casmhe.tuning import TABLE

ROOT = Path(__file__).parents[1]
ALL_PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in ALL_PAGES if "```python" in page.read_text()]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def user_folder(tmp_path, monkeypatch, compiler):
    """The files that the examples expect a user to have."""
    monkeypatch.chdir(tmp_path)
    write_csv("hppc.csv", casmhe.simulate("panasonic-18650pf", duration_s=14_300).columns)  # from full to empty
    write_csv("drive.csv", casmhe.simulate("panasonic-18650pf", duration_s=400, seed=1).columns)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_run(user_folder, page):
    names = {"__name__": "__main__"}
    with patch.dict(ARRIVAL_COSTS), patch.dict(KINDS):  # pages add to these
        for block in blocks(page, "python"):
            exec(block, names)
    assert "casmhe" in names


@pytest.mark.slow
@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
def test_the_commands_run(user_folder, name):
    if "tutorial" in name:
        exec(blocks(ROOT / name, "python")[0], {})  # it makes its own logs
    lines = [line for block in blocks(ROOT / name, "sh") for line in block.splitlines() if line[:7] == "casmhe "]
    assert len(lines) >= 2
    for line in lines:
        subprocess.run(f"{sys.executable} -m {line}", shell=True, check=True)


def test_every_public_name_loads_and_is_documented():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in casmhe.__all__:
        assert getattr(casmhe, name).__name__ == name
        assert f"`{name}" in reference


def public_callables():
    for name in casmhe.__all__:
        thing = getattr(casmhe, name)
        if not inspect.isclass(thing):
            yield thing
        elif not issubclass(thing, Exception):
            yield thing
            yield from (member for key, member in inspect.getmembers(thing, inspect.isroutine) if key[0] != "_")


@pytest.mark.parametrize("thing", list(public_callables()), ids=lambda thing: thing.__qualname__)
def test_help_gives_each_argument_with_its_unit_and_default(thing):
    assert inspect.getdoc(thing)
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", inspect.getdoc(thing), re.MULTILINE)
    said = {name: " ".join(text.split()) for name, text in entries}
    parameters = {name: p.default for name, p in inspect.signature(thing).parameters.items() if name != "self"}
    assert set(said) == {*parameters, *(Options.__annotations__ if "options" in parameters else ())}
    units = {"s": "seconds", "a": "amperes", "v": "volts", "c": "Celsius", "ah": "ampere-hours", "ohm": "ohms"}
    for name, default in parameters.items():
        assert units.get(name.rpartition("_")[2], "").lower() in said[name].lower(), name
        if default is not inspect.Parameter.empty:
            assert ("Default" if repr(default) == "<factory>" else f"Default {default!r}") in said[name], name
    if "options" in parameters and thing is not casmhe.parallel:
        for name in Options.__annotations__:
            assert said[name].endswith(f"Default {getattr(thing(), name)!r}."), name


def test_the_docs_name_only_files_that_exist():
    for page in ALL_PAGES:
        for name in re.findall(r"`(?:casmhe/)?(\w+/[\w/]+\.py)`", page.read_text()):
            assert (ROOT / "casmhe" / name).exists() or (ROOT / name).exists(), f"{page.name} names {name}"


@pytest.fixture
def sources(tmp_path):
    """A copy of what the site is built from."""
    pytest.importorskip("mkdocs", reason="the extra `docs` is not installed")
    for name in ("README.md", "CONTRIBUTING.md", "mkdocs.yml"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("docs", "casmhe"):
        shutil.copytree(ROOT / name, tmp_path / name)
    return tmp_path


def build_site(folder):
    return subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_the_site_has_every_public_name_and_option_and_no_internal_path(sources):
    built = build_site(sources)
    assert built.returncode == 0, built.stderr
    index = json.loads((sources / "out/site/search/search_index.json").read_text())
    found = {entry["location"].removeprefix("docs/api.html#casmhe."): entry["text"] for entry in index["docs"]}
    for name in casmhe.__all__:
        assert found[name]
        thing = getattr(casmhe, name)
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            for member in (key for key in dir(thing) if key[0] != "_" and inspect.getdoc(getattr(thing, key))):
                assert f"{name}.{member}" in found or member in found[name], f"{name}.{member}"
        elif inspect.isfunction(thing) and "options" in inspect.signature(thing).parameters:
            assert all(option in found[name].partition("Options:")[2] for option in Options.__annotations__), name
    assert all(name in (sources / "out/site/docs/tuning.html").read_text() for name in TABLE)
    assert set(re.findall(r"casmhe\.(\w+)", (sources / "out/site/docs/api.html").read_text())) == set(casmhe.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["[a](docs/absent.md)", "[a](docs/files.md#absent)", '<img src="docs/absent.png">'])
def test_a_broken_link_fails_the_site(sources, link):
    with (sources / "README.md").open("a") as readme:
        readme.write(f"\n{link}\n")
    built = build_site(sources)
    assert built.returncode != 0
    assert re.search("WARNING.*absent", built.stderr)
