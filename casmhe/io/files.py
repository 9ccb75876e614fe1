"""Write files whole or not at all, and read our own versioned JSON."""

import errno
import hashlib
import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TextIO, TypeAlias

from casmhe.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
MAX_JSON_BYTES = 32 << 20


@contextmanager
def replacing(path: PathLike, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only once it is complete and on disk. "-" is stdout."""
    if path == "-":
        with write_errors(path):
            yield standard_output().buffer if binary else standard_output()
            sys.stdout.flush()
        return
    given = Path(path)
    text = {"mode": "w", "encoding": "utf-8", "errors": "backslashreplace", "newline": ""}  # a path may be no Unicode
    mode: dict[str, Any] = {"mode": "wb"} if binary else text
    with write_errors(path):
        if is_stream(path):
            mode["mode"] = mode["mode"].replace("w", "a")
            with given.open(**mode) as file:
                yield file
            return
        target = Path(os.path.realpath(given))
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open(**mode) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def is_stream(path: PathLike) -> bool:
    """Tell whether an output is a device, a pipe or a redirected stream, which must not be renamed over or cut."""
    if path == "-" or str(Path(path)).startswith(("/dev/std", "/dev/fd/", "/proc/")):
        return True
    return Path(path).exists() and not Path(path).is_file()


def standard_output() -> TextIO:
    if sys.stdout is None:  # it was closed before Python started
        raise OSError(errno.EBADF, "it is closed")
    return sys.stdout


def write_failure(path: PathLike, error: OSError) -> str:
    name = "the standard output" if path == "-" else path
    remedy = "check what reads it" if isinstance(error, BrokenPipeError) else "check the path and the free space"
    return f"cannot write {name}: {error.strerror or error}; {remedy}"


@contextmanager
def write_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(write_failure(path, error)) from None


@contextmanager
def read_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}; check the path") from None


def readable(text: str) -> str:
    """Spell out the bytes of a file's name that are no UTF-8, as Latin-1. Python holds them as lone surrogates."""
    return re.sub("[\udc80-\udcff]", lambda found: chr(ord(found[0]) - 0xDC00), text)


def start_storing(file: IO[Any]) -> None:
    """Have what is written so far go to the disk in the background, so that `replacing` does not wait for it all."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):  # a pipe or a terminal
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def write_json(path: PathLike, content: dict[str, Any]) -> None:
    text = json.dumps(content, indent=2, allow_nan=False)
    # A list of numbers reads best on one line.
    text = re.sub(r"\[\n[-+.,\deE\s]+\]", lambda match: "[" + " ".join(match[0][1:-1].split()) + "]", text)
    with replacing(path) as file:
        file.write(text + "\n")


def read_json(path: PathLike, kind: str, newest: int, *, any_case: bool = True) -> tuple[dict[str, Any], int]:
    """Read a file of this `kind`. Return its content, and apart from that its version, which is at most `newest`.

    With `any_case`, its keys come in lower case.
    """
    with read_errors(path), Path(path).open("rb") as file:
        data = file.read(MAX_JSON_BYTES + 1)
    if len(data) > MAX_JSON_BYTES:
        raise InputError(f"{path} is over {MAX_JSON_BYTES >> 20} MiB, so it is no {kind} file; check the path")
    try:
        content = json.loads(_decode(data), object_pairs_hook=_lowered if any_case else dict)
    except (ValueError, RecursionError) as error:
        where = f" (line {error.lineno}: {error.msg})" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"{path} is not valid JSON{where}; give a {kind} file that casmhe wrote") from None
    if not isinstance(content, dict) or "format_version" not in content:
        raise InputError(f"{path} has no format_version, so it is no {kind} file; give one that casmhe wrote")
    if str(found := content.pop("kind", kind)).strip().lower() != kind:
        raise InputError(f"{path} has the kind {found!r:.20}, not {kind!r}; give a {kind} file")
    found = content.pop("format_version")
    for version in range(1, newest + 1):
        if found in (version, str(version)):
            return content, version
    raise InputError(f"{path} has format_version {found!r:.20}, and this release reads up to {newest}; upgrade casmhe")


def digest(content: Any) -> str:
    """Hash JSON content, the same however the file orders its keys or writes its numbers."""
    plain = json.loads(json.dumps(content), parse_int=float, parse_float=lambda text: float(text) + 0.0)  # -0.0 is 0.0
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def _lowered(items: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in items}


def _decode(data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252")
