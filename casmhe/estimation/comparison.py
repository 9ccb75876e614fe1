"""Compare the time and accuracy of several methods on one log."""

from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from casmhe.cell.measured_log import column_or_nan
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError, check_number
from casmhe.estimation.estimator import Estimator
from casmhe.estimation.pack_estimator import check_fits
from casmhe.estimation.result import SETTLE_S, soc_rmse
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.mhe.method import Method
from casmhe.pack.layout import as_pack, layout_of

TURN_ROWS = 500  # the methods take turns over this many rows, so that a slow spell of the machine hits them all


def compare(
    log: Any,
    cell: Cell | PathLike,
    methods: Mapping[Hashable, Method | str | None],
    *,
    soc0: float | None = None,
    from_s: float = SETTLE_S,
    pack: str | None = None,
) -> Any:
    """Run each method over one log. Returns a DataFrame with a row for each label.

    `median_ms` and `p99_ms` are of `solve_ms`, and `iterations` is the mean, all over the rows that solve. `soc_rmse`
    is a fraction, or NaN if the log has no truth from `from_s` on.
    A pack is taken as its mean cell.

    Args:
        log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        methods: A method or its name by any label, such as `{n: standard(every=n) for n in (1, 20)}`. Labels that are
            tuples give an index of several levels.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
        from_s: Seconds after the first row at which `soc_rmse` starts. Default 300.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, for one cell, or for
            a string of as many as the log has cell voltages.
    """
    import pandas as pd

    if not isinstance(methods, Mapping) or not methods:
        raise InputError("methods must be a dict with a method for each label, such as {'paper': casmhe.standard()}")
    from_s = check_number("from_s", from_s, required=True)
    log, cell = as_log(log), as_cell(cell)
    layout = layout_of(log, as_pack(pack), cell)[0]
    check_fits(layout.one_cell(log), cell, layout)
    names = "time_s", "current_a", "voltage_v", "temperature_c", "ambient_c"
    rows = np.column_stack([column_or_nan(log, name) for name in names])
    records = np.empty((len(methods), 3, len(log)))
    with ExitStack() as stack:
        estimators = [stack.enter_context(Estimator(cell, m, soc0=soc0, pack=str(layout))) for m in methods.values()]
        for start in range(0, len(log), TURN_ROWS):
            for estimator, columns in zip(estimators, records, strict=True):
                for k, (*row, ambient_c) in enumerate(rows[start : start + TURN_ROWS].tolist(), start):
                    now = estimator.step(*row, ambient_c=ambient_c)
                    columns[:, k] = now.soc, now.solve_ms, estimator.iterations

    table = []
    for soc, solve_ms, iterations in records:
        median_ms, p99_ms = np.percentile(solve_ms[solve_ms > 0], [50, 99])
        rmse = soc_rmse(soc, log, layout.parallel * cell.capacity_ah, from_s)
        table.append((median_ms, p99_ms, iterations[solve_ms > 0].mean(), rmse))
    return pd.DataFrame(table, index=pd.Index(list(methods)), columns=["median_ms", "p99_ms", "iterations", "soc_rmse"])
