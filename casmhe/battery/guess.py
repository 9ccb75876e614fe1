"""Where a cell's estimate starts, in either model."""

from dataclasses import replace

from casmhe.battery.dynamics import MIDDLE_SOC, CellDynamics
from casmhe.battery.hysteresis import resting_hysteresis
from casmhe.graph.expressions import Scalar
from casmhe.graph.logic import all_of, select
from casmhe.mhe.system import FirstGuess, PerInput, PerOutput, PerVariable

SETTLED_SOC_STD = 0.01
CLEAR_MISFIT_STDS = 2  # of the noise
ADRIFT_SOC_STD = 0.1  # with a wider prior, one voltage is a better start for the search than the prior's mean


class CellGuess(FirstGuess):
    """`as_filed` is an `x` for the cell as its file describes it, in any state."""

    may_be_wide = False

    def __init__(
        self, dynamics: CellDynamics, as_filed: PerVariable, std: PerVariable, settled_std: PerVariable
    ) -> None:
        self._dynamics, self._as_filed, self.std, self.settled_std = dynamics, as_filed, std, settled_std

    def mean(self, hint: Scalar, u: PerInput, y: PerOutput) -> PerVariable:
        """At rest, at the SOC `hint`; without one, at the SOC that the voltage shows."""
        has_voltage, has_hint = y > 0, hint >= 0  # both false for NaN
        shown = select(has_voltage, self._dynamics.soc_shown(u, y), MIDDLE_SOC)
        state = self._dynamics.circuit.state(soc=select(has_hint, hint, shown), hysteresis=resting_hysteresis(shown))
        return self._dynamics.with_state(self._as_filed, state)

    def mean_after(self, lost: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        return self.mean(self._dynamics.state(lost).soc, u, y)

    def seed(self, x: PerVariable, std: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        # From a poor guess on a flat OCV, a few Gauss-Newton steps do not find the SOC that the voltage shows.
        dynamics = self._dynamics
        state, adrift = dynamics.state(x), all_of(dynamics.state(std).soc > ADRIFT_SOC_STD, y > 0)
        return dynamics.with_state(x, replace(state, soc=select(adrift, dynamics.soc_shown(u, y), state.soc)))

    def explaining(self, x: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        """On a plateau, no step leads to the knee that a voltage shows. So a clear misfit is put down to the SOC."""
        dynamics = self._dynamics
        state, misfit_v = dynamics.state(x), y - dynamics.measure(x, u)
        clear = misfit_v**2 > (CLEAR_MISFIT_STDS * dynamics.output_std(x, u, u)) ** 2
        shown = dynamics.soc_at(dynamics.circuit.ocv_v(state.soc) + misfit_v)
        return dynamics.with_state(x, replace(state, soc=select(clear, shown, state.soc)))
