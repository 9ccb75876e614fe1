"""Statistical linearisation: the line through a function's values at sigma points (Lefebvre et al. 2002)."""

from collections.abc import Callable

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Vector, linearised
from casmhe.graph.linalg import solve_upper
from casmhe.graph.records import record

SIGMA_DISTANCE = 3**0.5  # in standard deviations: sigma points there have a Gaussian's fourth moment


@record
class Regression:
    """The function is value + slope (x - centre), give or take the root of `mean_square_miss`."""

    centre: Vector
    value: Vector
    slope: Matrix
    mean_square_miss: Vector


def regressed(
    function: Callable[[Vector], Vector],
    estimates: tuple[Vector, Vector],
    root: LowerTriangle,
    clipped: Callable[[Vector], Vector],
) -> Regression:
    """Fit a line half way between two estimates, over a covariance of this root. What it misses at either counts too.

    The function is read only at `clipped` points, and goes on from there along its tangent at the centre.
    """
    centre = clipped((estimates[0] + estimates[1]) / 2)
    value, slope = linearised(function, centre)

    def off_tangent(x: Vector) -> Vector:
        return function(clipped(x)) - value - slope @ (clipped(x) - centre)

    offsets = ca.horzsplit(SIGMA_DISTANCE * root)
    ahead, behind = (ca.hcat([off_tangent(centre + side * offset) for offset in offsets]) for side in (1, -1))
    turns, bends = (ahead - behind) / (2 * SIGMA_DISTANCE), (ahead + behind) / SIGMA_DISTANCE**2
    return Regression(
        centre=centre,
        value=value + ca.sum2(bends) / 2,
        slope=slope + solve_upper(root.T, turns.T).T,
        mean_square_miss=ca.sum2(bends**2) / 2 + sum(off_tangent(estimate) ** 2 for estimate in estimates),
    )
