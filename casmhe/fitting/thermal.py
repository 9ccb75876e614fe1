"""The fit of a thermal element to measured temperatures, by the heat that the measured voltage shows."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from casmhe.cell.elements.base import CELL_TEMPERATURE, Element
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning
from casmhe.fitting.cleaning import CleanLog
from casmhe.fitting.element_runs import ElementRun, Rows
from casmhe.fitting.search import Search, unknowns_of
from casmhe.graph.expressions import Array, Indices
from casmhe.tuning import Priors

BLOCK_S, MOST_BLOCKS = 10.0, 5000  # of one log: a temperature is slow, so its rows are taken in blocks
MOST_KNOTS = 40  # of the ambient, in all logs together; each costs a simulation at every step


@dataclass(frozen=True)
class Trace:
    """A log's temperature by the fitted element, which is told it only at the start and after each gap."""

    name: str
    time_s: Array
    measured_c: Array
    model_c: Array
    ambient_c: Array

    @property
    def error_c(self) -> float:
        return float(np.sqrt(np.mean((self.model_c - self.measured_c) ** 2)))


@dataclass(frozen=True)
class _Blocks:
    """A log in blocks. Its ambient is that of `rows`, plus `hats` times the unknown values at some knots."""

    name: str
    time_s: Array
    rows: Rows
    hats: Array
    penalties: Array  # on those values, in standard deviations


def fit_thermal(
    element: Element, cell: Cell, logs: list[CleanLog], models: list[dict[str, Array]], priors: Priors
) -> tuple[Element, list[Trace]]:
    """Fit the element by simulating it. `models` are the circuit's columns over each log."""
    measured = [(log, model) for log, model in zip(logs, models, strict=True) if "temperature_c" in log.log]
    knot_s = max(priors.ambient_knot_s, sum(log.time_s[-1] for log, _ in measured) / MOST_KNOTS)
    parts = [_in_blocks(log, model, knot_s, priors) for log, model in measured]
    rows = Rows(**dict(zip(vars(parts[0].rows), np.vstack([part.rows.table() for part in parts]).T, strict=True)))
    hats, penalties = block_diag(*(part.hats for part in parts)), block_diag(*(part.penalties for part in parts))
    search = Search({"": element}, unknowns_of("", element, element.parameters))
    count, column = len(search.spreads), list(element.states).index(CELL_TEMPERATURE)
    # The error lasts, so each stretch of that length counts as one reading.
    weight = np.sqrt(np.minimum(rows.dt_s / priors.thermal_fit_s, 1)) / priors.thermal_fit_c

    def temperatures_c(x: Array) -> tuple[Array, Array]:
        ambient_c = rows.ambient_c + hats @ x[count:]
        run = ElementRun(search.elements(x[:count])[""], cell.ocv_v, cell.capacity_ah, cell.reference_c)
        return run.states(replace(rows, ambient_c=ambient_c))[:, column], ambient_c

    def residuals(x: Array) -> Array:
        error_c = temperatures_c(x)[0] - rows.temperature_c
        softened_c = error_c / (1 + (error_c / priors.thermal_outlier_c) ** 2) ** 0.25
        return np.concatenate([weight * softened_c, search.prior_residuals(x[:count]), penalties @ x[count:]])

    free = np.full(hats.shape[1], np.inf)
    bounds = np.r_[search.lower, -free], np.r_[search.upper, free]
    found = least_squares(
        residuals, np.r_[search.start({}), np.zeros(len(free))], bounds=bounds, ftol=1e-4, max_nfev=30
    )
    stds = np.sqrt(np.diag(np.linalg.pinv(found.jac.T @ found.jac)))[:count]
    if np.any(stds > priors.thermal_guess):
        problem = "the logs hardly show the cell warming itself, so its thermal element is a guess"
        warnings.warn(f"{problem}; add a log with a hard load and a rest after it", CasmheWarning, stacklevel=4)

    ends = np.cumsum([len(part.time_s) for part in parts])[:-1]
    each = zip(parts, *(np.split(values, ends) for values in temperatures_c(found.x)), strict=True)
    traces = [Trace(part.name, part.time_s, part.rows.temperature_c, *values) for part, *values in each]
    return search.elements(found.x[:count], digits=4)[""], traces


def _in_blocks(log: CleanLog, model: dict[str, Array], knot_s: float, priors: Priors) -> _Blocks:
    ends, temperature_c = _block_ends(log), log.log["temperature_c"]
    time_s, dt_s = log.time_s[ends], np.diff(log.time_s[ends], prepend=0)

    def mean(values: Array) -> Array:
        return np.asarray(np.diff(np.cumsum(values * log.dt_s)[ends], prepend=0) / np.maximum(dt_s, 1e-9))

    if "ambient_c" in log.log:  # all that is unknown is how far the two thermometers disagree
        ambient_c, hats = mean(log.log["ambient_c"]), np.ones((len(ends), 1))
        ambient_c[dt_s == 0], penalties = log.log["ambient_c"][ends][dt_s == 0], np.eye(1) / priors.ambient_offset_c
    else:  # it wanders, as a random walk between the knots
        knots_s = np.linspace(0, time_s[-1], 1 + int(time_s[-1] / knot_s))
        ambient_c, eye = np.full(len(ends), np.percentile(temperature_c, 10)), np.eye(len(knots_s))
        hats = np.column_stack([np.interp(time_s, knots_s, one) for one in eye])
        penalties = np.diff(eye, axis=0) / (priors.ambient_wander_c * np.sqrt(knot_s / 3600))
    rows = Rows(
        dt_s=dt_s,
        soc=model["soc"][ends],
        current_a=mean(log.flowed_a),
        temperature_c=temperature_c[ends],
        ambient_c=ambient_c,
        heat_w=mean(log.flowed_a * (model["rest_v"] - log.voltage_v)),
        starts=(log.gaps[ends] | (ends == 0)).astype(float),
    )
    return _Blocks(log.log.name, time_s, rows, hats, penalties)


def _block_ends(log: CleanLog) -> Indices:
    """Return the last row of each block. The first row, and each one after a gap, is a block of its own."""
    block = log.time_s // max(BLOCK_S, np.sum(log.dt_s, where=~log.gaps) / MOST_BLOCKS)
    is_last = (np.diff(block, append=np.inf) > 0) | log.gaps | np.append(log.gaps[1:], True)
    return np.union1d([0], np.flatnonzero(is_last))
