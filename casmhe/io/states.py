"""An estimator's state as JSON: named vectors, with the cell and the method that they belong to."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from casmhe.battery.cell import Cell
from casmhe.errors import InputError
from casmhe.graph.running import Array
from casmhe.io.cells import cell_from_dict, cell_to_dict
from casmhe.io.files import PathLike, read_json, write_json
from casmhe.mhe.machine import Machine
from casmhe.mhe.method import Method
from casmhe.mhe.stepping import MheStepper

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    state: Array
    soc0: float | None  # matters only before the first row
    origin_s: float | None  # the date of time 0, if the log had dates


def describe(machine: Machine, method: Method) -> dict[str, Any]:
    """Every setting that shapes the estimate, as JSON values."""
    settings: dict[str, Any] = {"method": method.name}
    for prefix, stepper in machine.steppers.items():
        settings[prefix + "variables"] = stepper.system.names
        if isinstance(stepper, MheStepper):
            mhe = stepper.method
            plain = {
                f.name: getattr(mhe, f.name) for f in fields(mhe) if f.name not in ("name", "constraints", "costs")
            }
            plain["schedule"] = {"kind": type(mhe.schedule).__name__.lower(), **asdict(mhe.schedule)}  # type: ignore[call-overload]
            settings |= {prefix + name: value for name, value in (plain | {"terms": stepper.terms.describe()}).items()}
    return {name: _as_json(value) for name, value in settings.items()}


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key.lower(): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_as_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def save(path: PathLike, checkpoint: Checkpoint, cell: Cell, machine: Machine, method: Method) -> None:
    state = {
        name: [x if np.isfinite(x) else None for x in checkpoint.state[part].tolist()]
        for name, part in machine.fields.items()
    }
    head = {"kind": "state", "format_version": FORMAT_VERSION, "soc0": checkpoint.soc0, "origin_s": checkpoint.origin_s}
    write_json(path, head | {"settings": describe(machine, method), "state": state, "cell": cell_to_dict(cell)})


def load(path: PathLike, cell: Cell, machine: Machine, method: Method) -> Checkpoint:
    content = read_json(path, "state", FORMAT_VERSION)
    remedy = "give the same as then, or a new state file"
    try:
        saved = cell_from_dict(content["cell"], str(path))
        if differing := [
            f.name for f in fields(cell) if f.name != "source" and getattr(cell, f.name) != getattr(saved, f.name)
        ]:
            raise InputError(f"{path} is from another cell ({saved.source[:80]}): its {differing[0]} differs; {remedy}")
        for name, value in describe(machine, method).items():
            if (then := content["settings"].get(name)) != value:
                raise InputError(
                    f"{path} is from another method: its {name} is {then!s:.60}, not {value!s:.60}; {remedy}"
                )
        state = np.empty(machine.function.nnz_in(0))
        for name, part in machine.fields.items():
            state[part] = np.array(content["state"][name], dtype=float).reshape(state[part].shape)
        if not all(np.isfinite(state[machine.fields[name]]).all() for name in ("now", "variance", "u", "clock")):
            raise ValueError
        return Checkpoint(
            state, *(None if content[key] is None else float(content[key]) for key in ("soc0", "origin_s"))
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{path} is damaged; restore it from a copy, or give a new state file") from None
