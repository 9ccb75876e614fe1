import gc
import os
import shutil
from pathlib import Path

import pytest

import casmhe
from casmhe.estimation import compile_choice
from tests.sharing import share_traced_code

SHARED = Path(os.environ.get("CASMHE_SHARED", Path(__file__).parents[2] / "shared"))
COMPILER = os.environ.get("CC") or shutil.which("cc")
gc.set_threshold(100_000)  # the shared estimators are millions of objects, which each collection walks
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session", autouse=True)
def interpreted(tmp_path_factory):
    """Short runs finish sooner on the interpreter than a compile does. No test touches the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        patch.setenv("CASMHE_CACHE", str(tmp_path_factory.mktemp("unused")))
        yield


@pytest.fixture(autouse=True)
def shared_code(request):
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("unshared"):
            share_traced_code(patch)
        yield


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A folder that all of this run's workers see."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture
def compiler(monkeypatch, shared_folder):
    if not COMPILER:
        pytest.skip("no C compiler")
    monkeypatch.setenv("CC", COMPILER)
    monkeypatch.setattr(compile_choice, "SHORT_ROWS", 0)
    monkeypatch.setattr(compile_choice, "SHORT_HEAVY_ROWS", 0)
    monkeypatch.setenv("CASMHE_CACHE", str(shared_folder / "compiled"))


@pytest.fixture(scope="session")
def unoptimising_compiler(tmp_path_factory):
    script = tmp_path_factory.mktemp("compiler") / "cc"
    script.write_text(f'#!/bin/sh\nexec {COMPILER} "$@" -O0\n')
    script.chmod(0o755)
    return str(script)


@pytest.fixture
def long_run(request, monkeypatch, shared_folder, unoptimising_compiler):
    """Thousands of rows finish soonest on code that is compiled but not optimised, in other processes too."""
    if COMPILER:
        request.getfixturevalue("compiler")
        monkeypatch.setenv("CC", unoptimising_compiler)
        monkeypatch.setenv("CASMHE_CACHE", str(shared_folder / "unoptimised"))


@pytest.fixture(scope="session")
def data():
    if not (SHARED / "data").is_dir():
        pytest.skip("the measured logs are not in ../shared/data; set CASMHE_SHARED")
    return SHARED / "data"


@pytest.fixture(scope="session")
def exports():
    if not (SHARED / "exports").is_dir():
        pytest.skip("the cycler exports are not in ../shared/exports; set CASMHE_SHARED")
    return SHARED / "exports"


@pytest.fixture(scope="session")
def paper_log():
    return casmhe.simulate("paper")


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return casmhe.read_log(tmp_path / "log", **hints)

    return read
