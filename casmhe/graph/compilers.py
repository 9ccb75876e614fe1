"""Find the C compilers of this machine, and run one."""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec

# Zig would build for this very processor, and a cache in a shared home folder also serves other machines.
ZIG = [sys.executable, "-P", "-m", "ziglang", "cc", "-g0", "-mcpu=baseline"]
# Runs its arguments. If its standard input closes first, it ends its whole process group.
TETHER = """
exec 3<&0
(read -r nothing <&3; kill 0) & watcher=$!
"$@" </dev/null; status=$?
kill $watcher; wait $watcher
exit $status
"""


def commands() -> list[list[str]]:
    """The command that CC names, or else all that are installed, the best first."""
    if given := os.environ.get("CC"):
        return [words for words in _readings(given) if words and shutil.which(words[0])][:1]
    installed = [[name] for name in ("cc", "gcc", "clang") if shutil.which(name)]
    return installed + ([ZIG] if find_spec("ziglang") else [])


def run(command: list[str]) -> None:
    """Raises CalledProcessError if it fails. However this process ends, the compiler's own processes end with it."""
    quiet = subprocess.DEVNULL
    if sys.platform == "win32":
        subprocess.run(command, stdin=quiet, stdout=quiet, stderr=quiet, check=True)
        return
    tethered = ["/bin/sh", "-c", TETHER, "sh", *command]
    with subprocess.Popen(tethered, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True) as shell:
        if status := shell.wait():
            raise subprocess.CalledProcessError(status, command)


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
