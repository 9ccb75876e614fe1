"""The paper's model: no process noise, white voltage noise, and cubics that are fixed, shifted or wholly free."""

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CircuitState, Condition, state_columns
from casmhe.cell.curves import to_bernstein
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.first_guess import SETTLED_SOC_STD, CellGuess
from casmhe.cell.parameters import Cell
from casmhe.graph.expressions import Scalar, Vector, zeros
from casmhe.graph.records import Layout, record
from casmhe.mhe.system import Free, Interval, PerInput, PerOutput, PerVariable

CURVES = {"r0": "r0_ohm", "r1": "r1_ohm", "c1": "c1_f"}
FREE_TERMS = {"states": [], "constants": ["shift"], "all": ["0", "1", "2", "3"]}  # of each curve
RAISED = to_bernstein(3, 12) @ np.linalg.inv(to_bernstein(3, 3))  # degree 3 itself would exclude the paper's R1
LEAST_SHARE = 0.01  # of its nominal mean, that a curve keeps at every SOC
UNSEEN_ERROR = 2  # on logs that were not fitted, the lasting voltage error is about this many times the cell's
LEAST_SLOPE_V = 0.1  # per unit of SOC: keeps the band finite on a plateau
# Standard deviations: of SOC, of a cubic's coefficient as a share of its mean, and of a lag as a C-rate.
FIRST_STD = {"soc": 0.3, "cubic": 0.2, "lag": 0.5}
SETTLED_STD = {"soc": SETTLED_SOC_STD, "cubic": 0.1, "lag": 0.1}


@record
class CubicVariables:
    terms: Vector  # the paper's Theta
    state: CircuitState  # its xi


class CubicDynamics(CellDynamics):
    layout: Layout[CubicVariables]

    def __init__(self, cell: Cell, free: Free) -> None:
        super().__init__(cell)
        terms = [f"{curve}_{term}" for curve in CURVES for term in FREE_TERMS[free]]
        self._free, self.nominal_terms = free, self.nominal if free == "all" else zeros(len(terms))
        like = CubicVariables(terms=zeros(len(terms)), state=self.circuit.state(soc=0))
        self.layout, self.variables = Layout(like), [*terms, *state_columns(like.state)]

    def condition(self, x: PerVariable) -> Condition:
        terms = self.layout.unpack(x).terms
        if self._free == "constants":
            return Condition(cubics=self.nominal + ca.kron(terms, ca.DM.ones(4)))
        return Condition(cubics=terms) if self._free == "all" else self.circuit.nominal

    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        return self.with_state(x, self.circuit.advance(self.state(x), interval, self.condition(x)))

    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        return zeros(len(self.variables))

    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput:
        return ca.sqrt(self.noise.voltage_v**2 + self.noise.slow_v**2 + self.load_variance(x, u, previous_u))

    def reported_std(self, x: PerVariable, soc_std: Scalar) -> Scalar:
        """Add the effect of lasting voltage error, which does not average out."""
        lasting = UNSEEN_ERROR * self.noise.slow_v / ca.fmax(self.ocv_slope_v(x), LEAST_SLOPE_V)
        return ca.sqrt(soc_std**2 + lasting**2)

    def margins(self, x: PerVariable) -> dict[str, Vector]:
        """Keep each curve positive by linear constraints: it lies above its least Bernstein coefficient."""
        if self._free == "states":
            return {}
        coefficients = ca.DM(RAISED.round(14)) @ ca.reshape(self.parameters(x), 4, len(CURVES))
        return dict(zip(CURVES.values(), ca.horzsplit(coefficients - LEAST_SHARE), strict=True))


def cubic_guess(dynamics: CubicDynamics) -> CellGuess:
    def std(soc: float, cubic: float, lag: float) -> PerVariable:
        pair_v = tuple(lag * voltage_v for voltage_v in dynamics.pair_v_at_1c)
        state = dynamics.circuit.state(soc=soc, pair_v=pair_v, hysteresis=lag)
        terms = cubic * ca.DM.ones(dynamics.nominal_terms.numel())
        return dynamics.layout.pack(CubicVariables(terms=terms, state=state))

    nominal_x = dynamics.layout.pack(CubicVariables(terms=dynamics.nominal_terms, state=dynamics.circuit.state(soc=0)))
    return CellGuess(dynamics, nominal_x, std(**FIRST_STD), std(**SETTLED_STD))
