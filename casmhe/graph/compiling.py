"""Generate C from CasADi functions, and compile it with one of this machine's compilers."""

import ctypes
import inspect
import logging
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import casadi as ca

from casmhe.errors import InputError
from casmhe.graph import c_optimiser, cache
from casmhe.graph.expressions import Function
from casmhe.graph.settings import Setting

TESTED_CASADI = ("3.7", "3.8")  # as in pyproject.toml
# They follow those in CC, so that a compiler which drops NaN by default keeps it.
FLAGS = ["-O2", "-fno-fast-math", "-fno-finite-math-only", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared"]
LARGE_FLAGS = ["-O1"]  # for a large model: a third less of a wait
FALLBACK = "using CasADi's interpreter, which is slower"
# Zig would build for this very processor, and a cache in a shared home folder also serves other machines.
ZIG = [sys.executable, "-P", "-m", "ziglang", "cc", "-g0", "-mcpu=baseline"]
# Runs its arguments. If its standard input closes first, it ends its whole process group.
WATCHDOG = """
exec 3<&0
(read -r nothing <&3; kill 0) & watcher=$!
"$@" </dev/null; status=$?
kill $watcher; wait $watcher
exit $status
"""
LONGEST_WAIT = "CASMHE_COMPILE_S"  # the variable of the environment
USUAL_LONGEST_WAIT_S, PROGRESS_S = 300, 15
cache_only = Setting(False)  # while it is true, `load` starts no compiler


def check_casadi() -> None:
    """Refuse a CasADi that was installed past the bound on its version. Its graphs and its C may mean other things."""
    if ".".join(ca.__version__.split(".")[:2]) not in TESTED_CASADI:
        raise InputError(f"no C is made with CasADi {ca.__version__}; install {' or '.join(TESTED_CASADI)}")


def generate(*functions: Function, **options: object) -> str:
    """Generate the C of CasADi functions. It depends on their structure alone, so it is in the cache's key."""
    generator = ca.CodeGenerator("casmhe", {"verbose": False, **options})
    for function in functions:
        generator.add(function)
    # No caller passes a null input, and the test for one on every load doubles the time to compile.
    return re.sub(r"arg\[\d+\] ?\? (arg\[\d+\](?:\[\d+\]|\+\d+)?) : (?:0|casadi_zeros)\b", r"\1", generator.dump())


def load(generate_source: Callable[[], str], entry: str, *, quiet: bool = False) -> ctypes.CDLL | None:
    """Load the library of some C, building it if need be. Return None if none loads and exports `entry`."""
    is_wanted, commands = not cache_only.get() and _longest_wait_s() > 0, compilers()
    if not commands or not (is_wanted or cache.has_libraries()):  # the C, which is slow to generate, is of no use
        if is_wanted:
            cache.warn_once(f"no C compiler found: {FALLBACK}; {_remedy()}")
        return None
    try:
        check_casadi()
    except InputError as refusal:
        cache.warn_once(f"{FALLBACK}, since {refusal}")
        return None
    source = generate_source()
    digest = cache.key_of(inspect.getsource(c_optimiser), source)
    paths = [cache.folder() / f"{cache.key_of(_identity(command), digest)}.so" for command in commands]
    for path in paths:
        if library := cache.load_library(path, entry):
            return library
    if not is_wanted:
        return None
    if not quiet:
        message = "compiling the estimator; this takes some seconds, once for each model structure and method"
        logging.getLogger("casmhe").warning(message)
    try:
        for command, path in zip(commands, paths, strict=True):
            if library := _build(command, source, path, entry):
                return library
    except subprocess.TimeoutExpired as late:
        cache.warn_once(f"gave up compiling after {late.timeout:g} s: {FALLBACK}; raise {LONGEST_WAIT} to wait longer")
        return None
    cache.warn_once(f"{commands[0][0]} could not build an estimator that loads: {FALLBACK}; {_remedy()}")
    return None


def compilers() -> list[list[str]]:
    """List the command that CC names, or else those of all installed compilers, the best first."""
    if given := os.environ.get("CC"):
        return [words for words in _ways_to_split(given) if words and shutil.which(words[0])][:1]
    installed = [[name] for name in ("cc", "gcc", "clang") if shutil.which(name)]
    return installed + ([ZIG] if find_spec("ziglang") else [])


def toolchain() -> str:
    """Describe all that decides which machine code some C becomes."""
    return repr(list(map(_identity, compilers())))


def _identity(command: list[str]) -> str:
    """Tell a compiler by its file, whose size and date change with an upgrade, and by all of its flags."""
    program = Path(shutil.which(command[0]) or command[0]).resolve()
    version = metadata.version("ziglang") if command == ZIG else program.stat().st_mtime_ns
    return repr((str(program), program.stat().st_size, version, command[1:], FLAGS, LARGE_FLAGS))


def compile_library(compiler: list[str], source: str, library: Path) -> None:
    """Compile `source`, or raise an error of `subprocess`. However this process ends, the compiler's do too."""
    code, quiet = library.with_name("code.c"), subprocess.DEVNULL
    source = c_optimiser.with_library_copies(c_optimiser.optimised(source))
    large = c_optimiser.with_effort_marked(source)
    code.write_text(large or source, encoding="utf-8")
    command = [*compiler, *FLAGS, *(LARGE_FLAGS if large else []), str(code), "-o", str(library), "-lm"]
    if sys.platform == "win32":
        with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as process:
            try:
                return _wait(process, len(source))
            finally:
                process.kill()
    watched = ["/bin/sh", "-c", WATCHDOG, "sh", *command]
    with subprocess.Popen(watched, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True) as shell:
        _wait(shell, len(source))


def _wait(compiler: "subprocess.Popen[bytes]", source_bytes: int) -> None:
    """Wait for a compiler, and meanwhile say how long it has run and how to do without it."""
    longest_s, waited_s = _longest_wait_s() or math.inf, 0.0
    # A signal's exception within `wait(timeout)` can leave Popen's lock held for ever, and no signal reaches a thread.
    waiting = threading.Thread(target=compiler.wait, daemon=True)
    waiting.start()
    while True:
        waiting.join(min(PROGRESS_S, longest_s - waited_s))
        if compiler.returncode:
            raise subprocess.CalledProcessError(compiler.returncode, compiler.args)
        if compiler.returncode == 0:
            return
        if (waited_s := waited_s + PROGRESS_S) >= longest_s:
            raise subprocess.TimeoutExpired(compiler.args, longest_s)
        progress = f"still compiling {source_bytes / 1e6:.1f} MB of C, for {waited_s:g} s of at most {longest_s:g}"
        logging.getLogger("casmhe").warning(f"{progress}; {LONGEST_WAIT}=0 would start at once, on the interpreter")


def _longest_wait_s() -> float:
    given = os.environ.get(LONGEST_WAIT) or USUAL_LONGEST_WAIT_S
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given)
    raise InputError(f"{LONGEST_WAIT} is {given!r}; give the most seconds to wait for a compiler, or 0 for none")


def _build(compiler: list[str], source: str, path: Path, entry: str) -> ctypes.CDLL | None:
    with (
        suppress(OSError, subprocess.CalledProcessError),
        tempfile.TemporaryDirectory(prefix="casmhe-", ignore_cleanup_errors=True) as folder,
    ):
        built = Path(folder, path.name)
        compile_library(compiler, source, built)
        cache.store_library(built.read_bytes(), path)
        # The cache's copy first, since Windows cannot delete a temporary folder whose library is loaded.
        if library := cache.load_library(path, entry) or cache.open_library(built, entry):
            return library
        path.unlink()
    return None


def _remedy() -> str:
    extra = "install casmhe's extra [compiler]"
    if given := os.environ.get("CC"):
        return f"CC is '{given}'; mend that, or unset it and {extra}"
    return f"{extra}, or gcc or clang"


def _ways_to_split(command: str) -> list[list[str]]:
    """Read a command as one path with spaces; with backslashes as in a Windows path; and with them as escapes."""
    ways = [[command]]
    for escape in ("", "\\"):
        lexer = shlex.shlex(command, posix=True)
        lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", escape
        with suppress(ValueError):  # a quote is left open
            ways.append(list(lexer))
    return ways
