import inspect
import os
import shutil
from pathlib import Path

import pytest

import casmhe
from casmhe.estimation import pack_estimator
from casmhe.graph import compiling
from tests.sharing import share_traced_code

SHARED = Path(os.environ.get("CASMHE_SHARED", Path(__file__).parents[2] / "shared"))
COMPILER = os.environ.get("CC") or shutil.which("cc")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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
    """A test that takes `monkeypatch` may change what is traced, so it builds its own estimators."""
    with pytest.MonkeyPatch.context() as patch:
        if "monkeypatch" not in inspect.signature(request.function).parameters:
            share_traced_code(patch)
        yield


@pytest.fixture
def compiler(monkeypatch, tmp_path_factory):
    if not COMPILER:
        pytest.skip("no C compiler")
    base = tmp_path_factory.getbasetemp()
    shared_by_workers = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    monkeypatch.setenv("CC", COMPILER)
    monkeypatch.setattr(pack_estimator, "SHORT_ROWS", 0)
    monkeypatch.setattr(pack_estimator, "SHORT_HEAVY_ROWS", 0)
    monkeypatch.setenv("CASMHE_CACHE", str(shared_by_workers / "compiled"))


@pytest.fixture
def long_run(request, monkeypatch):
    """Thousands of rows finish soonest on code that is compiled but not optimised."""
    if COMPILER:
        request.getfixturevalue("compiler")
        monkeypatch.setattr(compiling, "FLAGS", [*compiling.FLAGS, "-O0"])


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
