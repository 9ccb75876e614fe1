"""How far a real cell's voltage lies from its circuit's, by how long the error lasts.

of the OCV      a function of the SOC: it fades only as charge flows, so no rest averages it out
of relaxation   what the pairs miss: it also fades with time, so a long rest is good evidence
repeating       the rest, which is much the same in neighbouring rows
"""

import casadi as ca

from casmhe.battery.cell import Cell
from casmhe.battery.circuit import CellInput
from casmhe.battery.dynamics import CellDynamics
from casmhe.battery.priors import Priors
from casmhe.graph.expressions import Scalar, clip
from casmhe.mhe.system import PerInput, PerVariable

HOLDING_C_RATE = 0.1  # a discharge of this size keeps the voltage down on the knee


class ModelError:
    def __init__(self, cell: Cell, dynamics: CellDynamics, priors: Priors) -> None:
        self._dynamics, self._priors, self._noise = dynamics, priors, dynamics.noise
        self._fitted_soc = dynamics.constants.add(cell.soc_range)
        self._ocv_std_v = cell.ocv_std_v.symbolic(dynamics.constants) if cell.ocv_std_v else None

    def ocv_variance(self, x: PerVariable) -> Scalar:
        dynamics, priors = self._dynamics, self._priors
        soc, slope_v = dynamics.state(x).soc, dynamics.ocv_slope_v(x)
        held_out_v = self._ocv_std_v(clip(soc, 0, 1)) if self._ocv_std_v else self._noise.slow_v
        beyond_fit = ca.mmax(ca.vertcat(0, self._fitted_soc[0] - soc, soc - self._fitted_soc[1]))
        causes_v = ca.vertcat(
            held_out_v,
            priors.ocv_v,
            priors.ocv_shift * slope_v,
            priors.hysteresis_share * dynamics.circuit.half_width_v(soc),
            priors.unseen_v * beyond_fit,
            priors.aged_shift * dynamics.lost_capacity(x) * slope_v * clip(1 - soc, 0, 1),  # full is set by voltage
        )
        return priors.lasting**2 * ca.sumsqr(causes_v)

    def relaxation_variance(self, x: PerVariable, u: PerInput) -> Scalar:
        priors, pairs_v = self._priors, sum(self._dynamics.state(x).pair_v)
        causes_v = ca.vertcat(
            priors.slow_share * self._noise.slow_v,
            priors.pairs_share * pairs_v,
            self._noise.charging_share * ca.fmin(pairs_v, 0),
            priors.rebound_share * self._rebound_v(x, u),
        )
        return priors.lasting**2 * ca.sumsqr(causes_v)

    def repeating_variance(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> Scalar:
        priors = self._priors
        causes_v = ca.vertcat(
            priors.repeating_slow_share * self._noise.slow_v,
            priors.overpotential_share * self._dynamics.overpotential_v(x, u),
            priors.repeating_rebound_share * self._rebound_v(x, u),
        )
        return self._dynamics.load_variance(x, u, previous_u) + ca.sumsqr(causes_v)

    def _rebound_v(self, x: PerVariable, u: PerInput) -> Scalar:
        """Empty is where the voltage collapses under load. Without one, it may climb all the way back up the knee."""
        discharge = ca.fmax(CellInput.of(u).current_a, 0) / self._dynamics.circuit.capacity_ah
        return self._dynamics.knee_depth_v(x) / (1 + (discharge / HOLDING_C_RATE) ** 2)
