"""A fleet's list: a table with a line for each log, and the cell and the pack that it is of."""

import csv
import io
import os
from dataclasses import dataclass
from pathlib import Path

from casmhe.cell.chemistries import CHEMISTRIES
from casmhe.cell.label import is_label, label_cell
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.io.cells import load_cell
from casmhe.io.files import PathLike, read_errors, readable

COLUMNS = ("log", "cell", "pack", "capacity")
DELIMITERS = ",;\t"


@dataclass(frozen=True)
class Entry:
    """One log of a fleet. An empty text leaves the choice to the fleet's own arguments."""

    name: str  # as it was given
    path: Path
    cell: str = ""  # a name or a path
    pack: str = ""
    capacity: str = ""

    @classmethod
    def of(cls, log: PathLike, folder: Path = Path(), **others: str) -> "Entry":
        path = folder / log
        if not _is_file(path) and _is_file(respelt := folder / readable(str(log))):  # the list was in Latin-1
            path = respelt
        return cls(readable(str(log)), path.parent.resolve() / path.name, **others)


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113  (pathlib raises for a name that is too long)


def read_list(path: PathLike) -> list[Entry]:
    """Read a list. The files that it names are found from its own folder."""
    with read_errors(path):
        data = Path(path).read_bytes()
    text = (
        data.decode("utf-16") if data[:2] in (b"\xff\xfe", b"\xfe\xff") else data.decode("utf-8-sig", "surrogateescape")
    )
    delimiter = max(DELIMITERS, key=text.lstrip().partition("\n")[0].count)
    try:
        lines = [
            [each.strip() for each in line]
            for line in csv.reader(io.StringIO(text.replace("\0", ""), newline=""), delimiter=delimiter)
        ]
    except csv.Error as error:
        raise InputError(f"{path} is no table: {error}; give a CSV with the columns {', '.join(COLUMNS)}") from None
    header, *rows = [line for line in lines if any(line)] or [[]]
    header, folder, entries = [label.lower().removesuffix("_ah") for label in header], Path(path).parent, []
    if "log" not in header or not rows:
        raise InputError(f"{path} lists no log; give it a header of {', '.join(COLUMNS)}, and a line for each log")
    for row in rows:
        given = {name: value for name, value in zip(header, row, strict=False) if name in COLUMNS}
        if given.get("cell") and _is_file(folder / given["cell"]):
            given["cell"] = str(folder / given["cell"])
        entries.append(Entry.of(given.pop("log", ""), folder, **given))
    return entries


def cell_of(entry: Entry, default: Cell | None) -> Cell:
    name = entry.cell or (default.chemistry if default and is_label(default) and entry.capacity else None)
    if not name:
        if default is None or entry.capacity:
            raise InputError("it has no cell; give one in the list, or with --cell")
        return default
    if not entry.capacity:
        return load_cell(name)
    if name.lower() not in CHEMISTRIES:
        raise InputError(f"a capacity goes with a chemistry, and {name} is none; use one of {', '.join(CHEMISTRIES)}")
    try:
        capacity_ah = float(entry.capacity.lower().removesuffix("ah").replace(",", "."))
    except ValueError:
        raise InputError(f"its capacity is {entry.capacity!r:.30}; give one cell's, in Ah") from None
    return label_cell(name.lower(), capacity_ah)
