"""Find the C compilers of this machine, and run one."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec

# Zig would build for this very processor, and a cache in a shared home folder also serves other machines.
ZIG = [sys.executable, "-P", "-m", "ziglang", "cc", "-g0", "-mcpu=baseline"]


def commands() -> list[list[str]]:
    """The command that CC names, or else all that are installed, the best first."""
    if given := os.environ.get("CC"):
        return [words for words in _readings(given) if words and shutil.which(words[0])][:1]
    installed = [[name] for name in ("cc", "gcc", "clang") if shutil.which(name)]
    return installed + ([ZIG] if find_spec("ziglang") else [])


def run(command: list[str]) -> None:
    """Raises CalledProcessError if it fails. An interruption also ends the programs that it has started."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True) as compiler:
        try:
            compiler.wait()
        except BaseException:
            if sys.platform == "win32":
                compiler.kill()
            else:
                with suppress(ProcessLookupError):
                    os.killpg(compiler.pid, signal.SIGTERM)  # on which it removes its temporary files
            compiler.wait()
            raise
    if compiler.returncode:
        raise subprocess.CalledProcessError(compiler.returncode, command)


def remedy() -> str:
    extra = "install casmhe's extra [compiler]"
    if given := os.environ.get("CC"):
        return f"CC is '{given}'; mend that, or unset it and {extra}"
    return f"{extra}, or gcc or clang"


def _readings(command: str) -> list[list[str]]:
    """As one path with spaces; with backslashes as in a Windows path; and with them as a shell's escapes."""
    readings = [[command]]
    for escape in ("", "\\"):
        lexer = shlex.shlex(command, posix=True)
        lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", escape
        with suppress(ValueError):  # a quote is left open
            readings.append(list(lexer))
    return readings
