"""Read a log."""

from pathlib import Path
from typing import Any

import numpy as np

from casmhe.battery.log import REQUIRED, Log
from casmhe.errors import InputError
from casmhe.io.files import PathLike


def read_log(path: PathLike) -> Log:
    import pandas as pd

    try:
        return _from_columns(pd.read_csv(path, float_precision="round_trip"), Path(path).name)
    except (OSError, pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {error}; give a CSV file") from None


def as_log(log: Any) -> Log:
    if isinstance(log, Log):
        return log
    return read_log(log) if isinstance(log, str | Path) else _from_columns(log, "log")


def _from_columns(table: Any, name: str) -> Log:
    if missing := [column for column in REQUIRED if column not in table]:
        raise InputError(f"{name} has no column {missing[0]}; it needs {', '.join(REQUIRED)}")
    wanted = [c for c in table if c in (*REQUIRED, "temperature_c", "ah") or c.startswith("true_")]
    return Log({column: np.asarray(table[column], dtype=float) for column in wanted}, name)
