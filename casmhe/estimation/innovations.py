"""How far a row's readings lie from their forecast, and how likely that is."""

import math

import casadi as ca

from casmhe.graph.expressions import Vector, stacked
from casmhe.graph.linalg import among, cholesky, covariance_of, solve_lower
from casmhe.graph.logic import select
from casmhe.mhe.system import Dynamics, Forecast
from casmhe.screening.screen import Row, Screened

NIS, LOG_LIKELIHOOD = "nis", "log_likelihood"


def innovation_names(dynamics: Dynamics) -> list[str]:
    words = "innovation", "innovation_std"
    return [*(dynamics.column_name(output, word) for word in words for output in dynamics.outputs), NIS, LOG_LIKELIHOOD]


def innovation_columns(dynamics: Dynamics, forecast: Forecast, screened: Screened, row: Row) -> Vector:
    """Return the columns of `innovation_names`. The last two are of the readings that screening believed."""
    seen, x = screened.evidence, screened.observation.predicted.mean
    noise = dynamics.output_std(x, seen.u, seen.previous_u) ** 2
    correlation = (
        ca.SX(row.y.numel(), row.y.numel()) if dynamics.noise_correlation is None else dynamics.noise_correlation
    )
    covariance = forecast.covariance + covariance_of(noise, correlation) + ca.diag(seen.blind_std**2)

    root = cholesky(among(covariance, seen.trusted > 0))
    nis = ca.sumsqr(solve_lower(root, select(seen.trusted > 0, row.y - forecast.mean, 0)))
    log_stds = select(seen.trusted > 0, ca.log(math.sqrt(2 * math.pi) * ca.diag(root)), 0)
    # A late row is not read at the time of the forecast.
    on_time = True if dynamics.time_input is None else seen.u[dynamics.time_input] == row.time_s
    innovation = select(on_time, row.y - forecast.mean, math.nan)
    return stacked(innovation, ca.sqrt(ca.fabs(ca.diag(covariance))), nis, -nis / 2 - ca.sum1(log_stds))
