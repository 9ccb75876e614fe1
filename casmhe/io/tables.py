"""Write columns as CSV."""

import re
from collections.abc import Iterable, Mapping
from typing import IO, Any

import numpy as np

from casmhe.io.files import PathLike, replacing

_CHUNK = 10_000


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        write_table(file, columns)


def write_header(file: IO[str], names: Iterable[str]) -> None:
    file.write(",".join(map(_text, names)) + "\n")


def write_row(file: IO[str], row: Mapping[str, Any]) -> None:
    file.write(",".join([_text(x) if isinstance(x, str) else _form(name) % x for name, x in row.items()]) + "\n")


def _form(name: str) -> str:
    """Times keep every digit, and other numbers enough for any use."""
    return {"time_s": "%r", "solve_ms": "%.4g"}.get(name, "%.12g")


def write_table(file: IO[str], columns: Mapping[str, Any]) -> None:
    """A missing number leaves its field empty."""
    write_header(file, columns)
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    for start in range(0, len(next(iter(arrays.values()))), _CHUNK):
        forms, parts = zip(*(_prepare(name, a[start : start + _CHUNK]) for name, a in arrays.items()), strict=True)
        line = ",".join(forms) + "\n"
        file.write("".join([line % row for row in zip(*parts, strict=True)]))


def _prepare(name: str, column: Any) -> tuple[str, list[Any]]:
    if column.dtype.kind not in "fiu":
        safe = {text: _text(text) for text in set(column)}
        return "%s", [safe[text] for text in column]
    form, values = _form(name), (column + 0.0).tolist()
    return ("%s", [form % x if x == x else "" for x in values]) if np.isnan(column).any() else (form, values)


def _text(text: str) -> str:
    """Quoted where CSV needs it, and marked where a spreadsheet would run it as a formula."""
    text = "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
