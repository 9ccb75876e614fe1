"""A square-root information filter that runs backwards (Bierman, 1977), and the feedback that it leaves for the noise.

It starts with no information at all, which the covariance of `kalman_update` cannot express. It needs no inverse of a
transition or of a noise's covariance, and rotations lose no digits to a stiff row. Its root is lower triangular, and
stays so at no cost under a transition in which each variable depends on earlier ones only.
"""

from collections.abc import Sequence

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, zeros
from casmhe.graph.linalg import givens_rotation
from casmhe.graph.records import record


@record
class Information:
    """All later rows, at their best noise, cost |root deviation - target|^2 / 2 and a constant."""

    root: LowerTriangle
    target: Vector


@record
class Feedback:
    """The best noise on one variable is offset - gain' deviation, give or take `std`. It moves later ones too."""

    direction: Vector  # how far it moves each: 1 for its own
    offset: Scalar
    gain: Vector
    std: Scalar


def no_information(size: int) -> Information:
    return Information(root=ca.DM.zeros(ca.Sparsity.lower(size)), target=zeros(size))


def with_row(known: Information, value: Scalar, jac: Matrix) -> Information:
    """Add the cost (value + jac deviation)^2 / 2."""
    rows, new = _rows(known), ca.sparsify(ca.horzcat(jac, -value))
    for i in reversed(range(len(rows))):
        rows[i], new = givens_rotation(rows[i], new, i)
    return _information(rows)


def before_noise(known: Information, noise_std: Scalar, direction: Vector) -> tuple[Information, Feedback]:
    """Step back to before `noise_std` times a standard normal noise is added along a direction."""
    size, rows = known.target.numel(), _rows(known)
    noise_row = ca.horzcat(ca.SX(1, size + 1), 1)  # the last column is the noise's
    for i in range(size):
        moved = noise_std * (rows[i][:, :size] @ direction)
        noise_row, row = givens_rotation(noise_row, ca.horzcat(rows[i], moved), size + 1)
        rows[i] = row[:, : size + 1]
    std = noise_std / noise_row[size + 1]
    offset, gain = std * noise_row[size], std * noise_row[:, :size].T
    return _information(rows), Feedback(direction=direction, offset=offset, gain=gain, std=std)


def before_move(known: Information, transition: Matrix, defect: Vector) -> Information:
    """Step back to before the deviation becomes transition deviation + defect."""
    moved = ca.horzcat(known.root @ ca.sparsify(transition), known.target - known.root @ defect)
    rows = ca.vertsplit(ca.sparsify(moved))
    for column in reversed(range(len(rows))):
        for i in range(column):
            rows[column], rows[i] = givens_rotation(rows[column], rows[i], column)
    return _information(rows)


def after_noise(before: Matrix, feedback: Feedback) -> Matrix:
    """Return the covariance of the state once that noise is added, given every row."""
    direction, gain = feedback.direction, feedback.gain
    half = before - direction @ (gain.T @ before)
    return half - (half @ gain - feedback.std**2 * direction) @ direction.T


def _rows(known: Information) -> list[Matrix]:
    return list(ca.vertsplit(ca.horzcat(known.root, known.target)))


def _information(rows: Sequence[Matrix]) -> Information:
    table, size = ca.vcat(rows), len(rows)
    return Information(root=ca.project(table[:, :size], ca.Sparsity.lower(size)), target=ca.densify(table[:, size]))
