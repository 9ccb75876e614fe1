"""Process noise inside the window, without unknowns of its own.

A Kalman filter that knows the window's start runs over the window. Its gains whiten each error and feed it back into
the state. On a linear model with no active constraint, that leaves exactly the cost at the best noise.
"""

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Vector, linearised, zeros
from casmhe.graph.layouts import Layout
from casmhe.graph.linalg import inverse_root
from casmhe.graph.records import record, shaped_like
from casmhe.graph.tracing import kernel
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.loss import limited, trust
from casmhe.mhe.system import PerVariable


@record
class Gain:
    whiten: LowerTriangle  # gives a sample's errors unit variance, process noise included
    feedback: Matrix  # from those whitened errors to the augmented state


@record
class _Filter:
    augmented: Vector
    covariance: LowerTriangle


class Elimination:
    def __init__(self, lifting: Lifting, huber: float | None) -> None:
        self._lifting, self._huber = lifting, huber
        errors = lifting.errors_size
        self._layout = Layout(Gain(whiten=ca.DM.zeros(ca.Sparsity.lower(errors)), feedback=zeros(lifting.size, errors)))

    def gains(self, start: PerVariable, slots: list[Slot]) -> tuple[Vector, PerVariable]:
        """Every sample's gain, packed; and the variance that the noise leaves at the window's end."""
        lifting = self._lifting
        constants = lifting.dynamics.constants
        predict, correct = kernel(self._predicted, constants), kernel(self._corrected, constants)
        known = _Filter(
            augmented=ca.densify(lifting.augment(start)), covariance=ca.DM.zeros(ca.Sparsity.lower(lifting.size))
        )
        gains = []
        for slot in slots:
            if slot.is_sample:
                known, gain = correct(known, slot)
                gains.append(gain)
            else:
                known = predict(known, slot)
        return ca.vcat(gains), lifting.x_of(ca.diag(known.covariance))

    def split(self, gains: Vector) -> list[Vector]:
        return ca.vertsplit(gains, self._layout.size)

    def unpack(self, gain: Vector) -> Gain:
        return self._layout.unpack(gain)

    def _propagated(self, known: _Filter, slot: Slot) -> _Filter:
        augmented, slope = linearised(lambda augmented: self._lifting.advance(augmented, slot), known.augmented)
        noise = ca.diag(self._lifting.process_variance(known.augmented, slot))
        return _Filter(
            augmented=augmented, covariance=ca.tril(slope @ ca.tril2symm(known.covariance) @ slope.T) + noise
        )

    def _predicted(self, known: _Filter, slot: Slot) -> _Filter:
        return shaped_like(known, self._propagated(known, slot))

    def _corrected(self, known: _Filter, sample: Slot) -> tuple[_Filter, Vector]:
        lifting, predicted = self._lifting, self._propagated(known, sample)
        error, slope = linearised(lambda augmented: lifting.errors(augmented, sample), predicted.augmented)
        cross = ca.tril2symm(predicted.covariance) @ slope.T
        whiten = inverse_root(slope @ cross + ca.SX.eye(error.numel()))
        feedback, error = -cross @ whiten.T, whiten @ error
        covariance = predicted.covariance - ca.tril(feedback @ ca.diag(trust(error, self._huber)) @ feedback.T)
        n, extra = lifting.variable_count, lifting.size - lifting.variable_count
        after = _Filter(
            augmented=lifting.augment(lifting.x_of(predicted.augmented + feedback @ limited(error, self._huber))),
            covariance=ca.diagcat(covariance[:n, :n], ca.SX(extra, extra)),
        )
        return shaped_like(known, after), self._layout.pack(Gain(whiten=whiten, feedback=feedback))
