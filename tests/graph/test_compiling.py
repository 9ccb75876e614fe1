import os
import re
import shutil
import subprocess
import sys

import casadi as ca
import pytest

import casmhe
from casmhe.graph import compiling, runner
from casmhe.graph.cache import warn_once
from tests.helpers import assert_same_rows

SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(compiler, monkeypatch, tmp_path):
    monkeypatch.setenv("CASMHE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_new_process():
    code = f"from casmhe.graph import compiling; print(compiling.load(lambda: {SOURCE!r}, 'answer').answer())"
    return subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_the_interpreter_gives_the_compiled_results_and_says_so_once(
    compiler, long_run, monkeypatch, tmp_path, caplog, paper_log
):
    def run():
        return casmhe.estimate(paper_log[:600], "paper-guess", casmhe.multirate(solver="rti"), soc0=0.8).columns

    compiled = run()
    assert "interpreter" not in caplog.text
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("CASMHE_CACHE", str(tmp_path))
    warn_once.cache_clear()
    assert_same_rows(compiled, run(), 1e-9)
    run()
    assert caplog.text.count("no C compiler") == 1
    assert "[compiler]" in caplog.text


def test_cells_of_one_structure_share_their_compiled_code(compiler, long_run, caplog):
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


def test_another_compiler_or_other_flags_build_anew(cache, monkeypatch, tmp_path):
    source, wrapper = "int answer(void) { return ANSWER; }", tmp_path / "cc"
    for command, inside, answer in [
        ("{} -DANSWER=1", "", 1),
        ("{} -DANSWER=2", "", 2),
        ("{}", "-DANSWER=3", 3),
        ("{}", "-DANSWER=40", 40),
    ]:
        if inside or not wrapper.exists():
            wrapper.write_text(f'#!/bin/sh\nexec cc {inside} "$@"\n')
            wrapper.chmod(0o755)
        monkeypatch.setenv("CC", command.format(wrapper))
        assert compiling.load(lambda: source, "answer").answer() == answer


def test_a_compiler_that_drops_nan_by_default_keeps_it(cache, monkeypatch):
    monkeypatch.setenv("CC", "cc -ffast-math")
    source = "int answer(void) { volatile double zero = 0; double x = zero / zero; return x != x; }"
    assert compiling.load(lambda: source, "answer").answer() == 1


def test_a_cache_that_cannot_be_written_is_survived(cache):
    cache.write_text("a file where the folder should be")
    out, said = in_new_process().communicate()
    assert out == "42\n"
    assert "CASMHE_CACHE" in said


def test_a_failing_compiler_falls_back_on_the_interpreter(cache, monkeypatch, caplog):
    monkeypatch.setenv("CC", "false")
    assert compiling.load(lambda: SOURCE, "answer") is None
    assert "could not build" in caplog.text


def test_a_slow_compiler_is_reported_and_given_up(cache, monkeypatch, caplog, tmp_path):
    (tmp_path / "cc").write_text("#!/bin/sh\nsleep 100\n")
    (tmp_path / "cc").chmod(0o755)
    monkeypatch.setenv("CC", str(tmp_path / "cc"))
    monkeypatch.setenv("CASMHE_COMPILE_S", "0.25")
    monkeypatch.setattr(compiling, "PROGRESS_S", 0.1)
    assert compiling.load(lambda: SOURCE, "answer") is None
    assert caplog.text.count("still compiling") == 2
    assert "gave up compiling" in caplog.text


def test_no_wait_starts_no_compiler(cache, monkeypatch, caplog):
    monkeypatch.setenv("CASMHE_COMPILE_S", "0")
    assert compiling.load(lambda: SOURCE, "answer") is None
    assert not caplog.text
    monkeypatch.setenv("CASMHE_COMPILE_S", "soon")
    with pytest.raises(casmhe.InputError, match="most seconds"):
        compiling.load(lambda: SOURCE, "answer")


def step_source():
    """A step that adds each row to its state, with the driver."""
    state, row, constants = (ca.SX.sym(name) for name in ("state", "row", "constants"))
    return runner.source_of(ca.Function("casmhe_row", [state, row, constants], [state + row, ca.exp(state)]))


def test_the_driver_is_exported_where_symbols_are_hidden_by_default(cache, monkeypatch):
    monkeypatch.setenv("CC", os.environ["CC"] + " -fvisibility=hidden -DGCC_HASCLASSVISIBILITY")
    assert compiling.load(step_source, "casmhe_run")


@pytest.mark.slow
def test_mingw_exports_the_driver_and_needs_only_windows_own_libraries(tmp_path):
    if not shutil.which("x86_64-w64-mingw32-gcc"):
        pytest.skip("no MinGW cross-compiler; on Debian, install gcc-mingw-w64-x86-64-win32")
    compiling.compile_library(["x86_64-w64-mingw32-gcc"], step_source(), tmp_path / "step.dll")
    listing = subprocess.check_output(["x86_64-w64-mingw32-objdump", "-p", tmp_path / "step.dll"], text=True)
    assert re.search(r"\] .*\bcasmhe_run$", listing, re.MULTILINE)
    assert set(re.findall(r"DLL Name: (\S+)", listing)) <= {"KERNEL32.dll", "msvcrt.dll"}


@pytest.mark.parametrize("flags", ["-fvisibility=hidden", "-c"], ids=["exports nothing", "is no library"])
def test_a_library_that_does_not_load_gives_the_interpreter_and_is_not_kept(cache, monkeypatch, caplog, flags):
    with monkeypatch.context() as patch:
        patch.setenv("CC", f"{os.environ['CC']} {flags}")
        warn_once.cache_clear()
        assert compiling.load(lambda: SOURCE, "answer") is None
    assert "interpreter" in caplog.text
    assert not list(cache.iterdir())
    assert in_new_process().communicate()[0] == "42\n"


@pytest.mark.parametrize(
    ("name", "written", "flags"),
    [(r"bin\gcc", "{} -g0", ["-g0"]), (r"my bin\gcc", '"{}" -g0', ["-g0"]), (r"my bin\gcc", "{}", [])],
)
def test_cc_keeps_its_backslashes_and_spaces(tmp_path, monkeypatch, name, written, flags):
    (tmp_path / name).touch(mode=0o755)
    monkeypatch.setenv("CC", written.format(tmp_path / name))
    assert compiling.compilers() == [[str(tmp_path / name), *flags]]


@pytest.mark.slow
def test_zig_compiles_where_there_is_no_other_compiler(tmp_path, monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.delenv("CC")
    for name in ("PATH", "CASMHE_CACHE", "ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    assert compiling.load(lambda: SOURCE, "answer").answer() == 42
