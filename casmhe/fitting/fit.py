"""The whole fit, from the logs of a cell or a pack to a `Cell`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casmhe.cell.curves import check_positive
from casmhe.cell.elements.base import Element, is_thermal
from casmhe.cell.elements.thermal import typical_thermal
from casmhe.cell.measured_log import Log
from casmhe.cell.parameters import Cell, check_elements
from casmhe.errors import CasmheWarning, InputError, check_count
from casmhe.fitting.capacity import Label, LogSurvey, survey_logs
from casmhe.fitting.circuit_fit import fit_circuit
from casmhe.fitting.regression_rows import RegressionRows, select_rows
from casmhe.fitting.thermal import Trace, fit_thermal
from casmhe.graph.expressions import Array
from casmhe.pack.layout import ONE_CELL, Pack, as_pack, cell_columns, cell_voltages, layout_of, series_of
from casmhe.tuning import Priors, check_priors, names_in

REGRESSION_ROWS = 12_000


@dataclass(frozen=True)
class Fit:
    cell: Cell
    logs: list[RegressionRows]
    voltages_v: list[Array]  # of the fitted model, over each whole log
    findings: LogSurvey
    packs: list[Pack]  # of each log
    temperatures: list[Trace]  # with a thermal element, for each log that has one

    def lines(self) -> list[str]:
        packs = ", ".join(sorted({str(pack) for pack in self.packs if pack != ONE_CELL}))
        heading = [f"pack           {packs}; all that follows is of its mean cell"] if packs else []
        return heading + self.findings.lines()

    def errors_v(self) -> list[float]:
        """Return the RMS error over every row of each log."""
        pairs = zip(self.logs, self.voltages_v, strict=True)
        return [float(np.sqrt(np.nanmean((rows.log["voltage_v"] - model) ** 2))) for rows, model in pairs]


def fit_cell(
    logs: Sequence[Log],
    *,
    capacity_ah: float | None,
    soc0: float | Sequence[float] | None,
    pairs: int | None,
    hysteresis: bool | None,
    temperature: bool | None,
    pack: str | None = None,
    thermal: bool = False,
    elements: Sequence[Element] = (),
    priors: Mapping[str, float] | None = None,
    chemistry: str | None = None,
    rated_ah: float | None = None,
) -> Fit:
    tuning = Priors(check_priors(priors, names_in("fit")))
    check_positive(capacity_ah=capacity_ah, rated_ah=rated_ah)
    starts = _starts(soc0, len(logs))
    if pairs is not None:
        check_count("pairs", pairs, 3)
    further = check_elements(elements)
    label = Label(chemistry=chemistry, rated_ah=rated_ah)
    means, packs = zip(*(mean_cell(log, as_pack(pack) or _in_series(log, label), tuning) for log in logs), strict=True)
    findings = survey_logs(means, capacity_ah, starts, tuning, label)
    if capacity_ah is None:
        _warn_if_uneven(logs, means, tuning)
    prepared = [select_rows(found, max(REGRESSION_ROWS // len(logs), 1000)) for found in findings.logs]
    warming = next(filter(is_thermal, further), typical_thermal(findings.capacity_ah) if thermal else None)
    if (temperature or warming) and not any("temperature_c" in rows.log for rows in prepared):
        what, flag = ("its effect", "--temperature") if temperature else ("a thermal element", "--thermal")
        raise InputError(f"no log has a temperature, so {what} cannot be fitted; add one, or drop {flag}")

    electrical = [element for element in further if not is_thermal(element)]
    cell, models = fit_circuit(prepared, findings, pairs, hysteresis, temperature, electrical, tuning)
    traces: list[Trace] = []
    if warming:
        warming, traces = fit_thermal(warming, cell, [found.readings for found in findings.logs], models, tuning)
        cell = replace(cell, elements=(*cell.elements, warming))
    return Fit(cell, prepared, [model["voltage_v"] for model in models], findings, list(packs), traces)


def _in_series(log: Log, label: Label) -> Pack | None:
    """Count the cells by the label's chemistry, unless the log has the voltage of each."""
    if not label.chemistry or len(cell_columns(log)) > 1:
        return None
    return series_of(label.chemistry, log["voltage_v"], log["current_a"] / (label.rated_ah or np.inf))


def _warn_if_uneven(logs: Sequence[Log], means: Sequence[Log], priors: Priors) -> None:
    apart_v = max(unevenness_v(log, mean, priors) for log, mean in zip(logs, means, strict=True))
    if apart_v > priors.uneven_pack_v:
        problem = f"one cell ends the discharge {apart_v:.2f} V below the mean"
        _warn(f"{problem}, so the capacity found is the pack's usable one, and too low for its cells; give --capacity")


def _warn(message: str) -> None:
    warnings.warn(message, CasmheWarning, stacklevel=5)


def _starts(soc0: float | Sequence[float] | None, count: int) -> list[float | None]:
    starts = np.atleast_1d(np.asarray(1 if soc0 is None else soc0, dtype=float))
    if not count or len(starts) not in (1, count) or not np.all((starts >= 0) & (starts <= 1)):
        raise InputError(f"fit got {count} logs and soc0 {soc0}; give one soc0 from 0 to 1, or one for each log")
    return [None if soc0 is None else float(z) for z in np.resize(starts, count)]


def mean_cell(log: Log, given: Pack | None, priors: Priors) -> tuple[Log, Pack]:
    pack, has_cells = layout_of(log, given, None)
    one = pack.one_cell(log)
    if not has_cells:
        return one, pack
    share_v, cells_v = one["voltage_v"], cell_voltages(log)
    voltage_v, cells_v = share_v.copy(), np.where(cells_v > 0, cells_v, np.nan)
    read = ~np.isnan(cells_v).all(axis=1)
    voltage_v[read] = _mean_v(cells_v[read], priors)
    # Between polls of the cells, only the pack's voltage moves.
    is_fresh = np.r_[True, np.diff(np.nan_to_num(cells_v), axis=0).any(axis=1)]
    polled = np.maximum.accumulate(np.where(is_fresh, np.arange(len(log)), 0))
    voltage_v += np.where(read, np.nan_to_num(share_v - share_v[polled]), 0)
    return replace(one, columns=one.columns | {"voltage_v": voltage_v}), pack


def unevenness_v(log: Log, mean: Log, priors: Priors) -> float:
    """Return how far the lowest cell lies below the `mean` cell where that is at its lowest."""
    if len(cell_columns(log)) < 2:
        return 0.0
    row = np.argmin(np.where(mean["voltage_v"] > 0, mean["voltage_v"], np.inf))
    below_v = mean["voltage_v"][row] - cell_voltages(log, slice(row, row + 1))
    return float(np.max(below_v, where=below_v < priors.failed_cell_v, initial=0))


def _mean_v(cells_v: Array, priors: Priors) -> Array:
    """Average the cells. One that drops out keeps its distance from the others, so that the mean does not jump."""
    median_v = np.nanmedian(cells_v, axis=1)
    total_v, rows = np.zeros(len(cells_v)), np.arange(len(cells_v))
    for cell_v in cells_v.T:
        sound = np.abs(cell_v - median_v) < priors.failed_cell_v
        total_v += np.where(sound, cell_v - median_v, 0)[np.maximum.accumulate(np.where(sound, rows, 0))]
    return np.asarray(median_v + total_v / cells_v.shape[1])
