import subprocess
import sys

import pytest
from helpers import assert_same_rows

import casmhe
from casmhe.graph import compiling

SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(compiler, monkeypatch, tmp_path):
    monkeypatch.setenv("CASMHE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_new_process():
    code = f"from casmhe.graph import compiling; print(compiling.load({SOURCE!r}).answer())"
    return subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_the_interpreter_gives_the_compiled_results_and_says_so_once(
    compiler, monkeypatch, tmp_path, caplog, paper_log
):
    def run():
        return casmhe.estimate(paper_log[:600], "paper-guess", casmhe.multirate(solver="rti"), soc0=0.8).columns

    compiled = run()
    assert "interpreter" not in caplog.text
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("CASMHE_CACHE", str(tmp_path))
    compiling._say_once.cache_clear()
    assert_same_rows(compiled, run(), 1e-9)
    run()
    assert caplog.text.count("no C compiler") == 1


def test_cells_of_one_structure_share_their_compiled_code(compiler, caplog):
    casmhe.Estimator("paper", casmhe.multirate(solver="rti"))
    caplog.clear()
    casmhe.Estimator("paper-guess", casmhe.multirate(solver="rti"))
    assert "compiling" not in caplog.text


def test_concurrent_first_runs_leave_one_whole_library(cache):
    assert [process.communicate()[0] for process in [in_new_process() for _ in range(4)]] == ["42\n"] * 4
    assert len(list(cache.iterdir())) == 1
    assert in_new_process().communicate() == ("42\n", "")


def test_a_damaged_library_is_rebuilt(cache):
    in_new_process().communicate()
    (library,) = cache.iterdir()
    library.write_bytes(library.read_bytes()[:3000])
    out, said = in_new_process().communicate()
    assert out == "42\n"
    assert "compiling" in said


def test_a_cache_that_cannot_be_written_is_survived(cache):
    cache.write_text("a file where the folder should be")
    out, said = in_new_process().communicate()
    assert out == "42\n"
    assert "CASMHE_CACHE" in said


def test_a_failing_compiler_falls_back_on_the_interpreter(cache, monkeypatch, caplog):
    monkeypatch.setenv("CC", "false")
    assert compiling.load(SOURCE) is None
    assert "could not build" in caplog.text
