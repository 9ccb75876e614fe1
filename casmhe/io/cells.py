"""Cell files: the fields of `Cell` as JSON."""

import contextlib
import types
from dataclasses import MISSING, asdict, fields, is_dataclass
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from casmhe.cell.chemistries import CHEMISTRIES
from casmhe.cell.curves import Polynomial, Spline
from casmhe.cell.elements.base import KINDS, Element, kind_of
from casmhe.cell.label import label_cell
from casmhe.cell.paper_model import PAPER, PAPER_GUESS
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.io.files import PathLike, read_json, write_json

FORMAT_VERSION = 3  # each version only adds keys, with defaults
LATER_KEYS = {"elements": [], "variations": (), "highest_soc": 1.0}  # left out at these values
PAPER_CELLS = {"paper": PAPER, "paper-guess": PAPER_GUESS}


class UnknownElement(Exception):
    """A sound file names a kind of element that has not been defined."""

    def in_file(self, path: PathLike) -> InputError:
        remedy = "import the module that defines it first, or give that file with --elements"
        return InputError(f"{path} has the element {self.args[0]!r:.60}, which is not defined here; {remedy}")


def load_cell(cell: PathLike) -> Cell:
    """Read a `Cell`.

    Args:
        cell: A cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
    """
    if isinstance(cell, str) and cell in PAPER_CELLS:
        return PAPER_CELLS[cell]
    shipped = _shipped()
    if isinstance(cell, str) and cell in shipped:
        with resources.as_file(shipped[cell]) as path:
            return load_cell(path)
    if not Path(cell).is_file() and cell in CHEMISTRIES:
        remedy = f"give --capacity, or casmhe.from_datasheet(chemistry={cell!r}, capacity_ah=...)"
        raise InputError(f"{cell} is a chemistry, so it needs the capacity on the label; {remedy}")
    if not Path(cell).exists():
        names, chemistries = ", ".join([*PAPER_CELLS, *sorted(shipped)]), ", ".join(CHEMISTRIES)
        raise InputError(
            f"there is no cell {cell}; give a file from casmhe fit, or {names}, or a chemistry: {chemistries}"
        )
    content, _ = read_json(cell, "cell", FORMAT_VERSION)
    try:
        loaded: Cell = from_json(Cell, content, "cell")
    except UnknownElement as error:
        raise error.in_file(cell) from None
    except (InputError, OverflowError) as error:
        raise InputError(f"{cell}: {error}; mend the file, or fit the cell again") from None
    return loaded


def built_in_name(cell: Cell) -> str | None:
    """Name a cell that needs no file, and which a later release may therefore give other numbers."""
    if cell.chemistry and cell.rated_ah and cell == label_cell(cell.chemistry, cell.rated_ah):
        return f"{cell.chemistry} of {cell.rated_ah:g} Ah"
    return next((name for name in (*PAPER_CELLS, *_shipped()) if load_cell(name) == cell), None)


def _shipped() -> dict[str, Traversable]:
    files = resources.files("casmhe.cell").iterdir()
    return {file.name.removesuffix(".json"): file for file in files if file.name.endswith(".json")}


def save_cell(cell: Cell, path: PathLike) -> None:
    """Write a cell as readable JSON.

    Args:
        cell: A `Cell`.
        path: The file. It is replaced only once the new one is complete.
    """
    write_json(path, {"kind": "cell", "format_version": FORMAT_VERSION, **cell_to_dict(cell)})


def as_cell(cell: Cell | PathLike) -> Cell:
    if not isinstance(cell, Cell | str) and not hasattr(cell, "__fspath__"):
        raise InputError(f"the cell is a {type(cell).__name__}; give a Cell, a file or a built-in name")
    return cell if isinstance(cell, Cell) else load_cell(cell)


def cell_to_dict(cell: Cell) -> dict[str, Any]:
    content = asdict(cell, dict_factory=lambda items: {key: value for key, value in items if value is not None})
    named = [
        {"kind": kind_of(type(each))} | own for each, own in zip(cell.elements, content.pop("elements"), strict=True)
    ]
    content |= {"elements": named}
    return {key: value for key, value in content.items() if key not in LATER_KEYS or value != LATER_KEYS[key]}


def _element_from_json(value: dict[str, Any], where: str) -> Any:
    """Build an element of a kind that is defined already. A file never says where code is, so none is run for it."""
    kind, parameters = value.get("kind"), {key: item for key, item in value.items() if key != "kind"}
    if not isinstance(kind, str):
        raise InputError(f"{where} lacks kind")
    if kind not in KINDS:
        raise UnknownElement(kind)
    return from_json(KINDS[kind], parameters, where)


def from_json(kind: Any, value: Any, where: str) -> Any:
    """Build `kind` from JSON, led by the type annotations of the cell's classes."""
    origin, arguments = get_origin(kind), get_args(kind)
    if isinstance(kind, types.UnionType):
        if value is None and types.NoneType in arguments:
            return None
        if Polynomial in arguments:
            is_spline = isinstance(value, dict) and "coefficients" not in value
            return from_json(Spline if is_spline else Polynomial, value, where)
        return from_json(arguments[0], value, where)
    if kind is Element and isinstance(value, dict):
        return _element_from_json(value, where)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        known = {field.name: field for field in fields(kind)}
        if unknown := [key for key in value if key not in known]:
            raise InputError(f"{where} has the unknown key {unknown[0]!r:.40}")
        if missing := [name for name, field in known.items() if name not in value and field.default is MISSING]:
            raise InputError(f"{where} lacks {missing[0]}")
        return kind(**{key: from_json(known[key].type, item, f"{where}.{key}") for key, item in value.items()})
    if origin is tuple and isinstance(value, list | tuple) and (... in arguments or len(value) == len(arguments)):
        return tuple(from_json(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(value))
    if origin is list and isinstance(value, list):
        return [from_json(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(value)]
    if origin is dict and isinstance(value, dict):
        return {key: from_json(arguments[1], item, f"{where}.{key}") for key, item in value.items()}
    if kind is float and isinstance(value, int | float | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError):
            return float(value)
    if kind is Any or (kind in (bool, int) and type(value) is kind):
        return value
    if (kind is str or origin is Literal) and isinstance(value, str):
        return value
    raise InputError(f"{where} cannot be {value!r:.40}")
