"""One step of RODAS, a Rosenbrock method of order 4 (Hairer and Wanner, 1996).

It is stable for any stiffness, takes algebraic states along, needs no Newton iteration, and estimates its own error.
"""

from collections.abc import Callable

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, Vector, linearised

# Each stage's weights on those before, for its state and for its right-hand side. The last stage is the error.
GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
STAGES = (
    ((), ()),
    ((1.544,), (-5.6688,)),
    ((0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (_FIFTH, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    ((*_FIFTH, 1), (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054)),
)


def rodas_step(
    equations: Callable[[Vector, Scalar], Vector], start: Vector, algebraic: int, h: Scalar
) -> tuple[Vector, Vector]:
    """The variables after the step, and their error. The first so many are `algebraic`.

    `equations` take the variables and the time since the start. They give the residuals of the algebraic ones, and then
    the rates of the others.
    """

    def sides(y: Vector) -> Vector:  # time is carried as one more state
        return ca.vertcat(equations(y[:-1], y[-1]), 1)

    start = ca.vertcat(start, 0)
    _, slope = linearised(sides, start)
    mass = ca.diagcat(ca.DM(algebraic, algebraic), ca.DM.eye(start.numel() - algebraic))
    # Any mix of the residuals will do. This one puts ones on the diagonal, as the inverse needs.
    mix = ca.diagcat(-ca.inv(slope[:algebraic, :algebraic]) / (GAMMA * h), ca.SX.eye(start.numel() - algebraic))
    inverse = _inverse(mass - GAMMA * h * mix @ slope)
    stages: list[Vector] = []
    for on_state, on_side in STAGES:
        y = start + sum(weight * stage for weight, stage in zip(on_state, stages, strict=True))
        carried = sum(weight * (mass @ stage) for weight, stage in zip(on_side, stages, strict=True))
        stages.append(GAMMA * (inverse @ (h * (mix @ sides(y)) + carried)))
    return (y + stages[-1])[:-1], stages[-1][:-1]


def _inverse(matrix: Matrix) -> Matrix:
    """By elimination without pivoting, which suits a matrix that nears the identity as a failed step is shortened."""
    n = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(matrix, ca.SX.eye(n)))
    for i in range(n):
        rows[i] = rows[i] / rows[i][i]
        rows = [row - row[i] * rows[i] if j != i else row for j, row in enumerate(rows)]
    return ca.sparsify(ca.vcat(rows)[:, n:])
