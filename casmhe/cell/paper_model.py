"""The paper's model: no process noise, white voltage noise, and cubics that are fixed, shifted or wholly free.

Its cell and its test have the values of the authors' public experiment files.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CircuitState, Condition
from casmhe.cell.curves import Polynomial, to_bernstein
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.first_guess import CellGuess
from casmhe.cell.measured_log import Log
from casmhe.cell.parameters import Cell, Noise
from casmhe.graph.expressions import Scalar, Vector, zeros
from casmhe.graph.records import Layout, record
from casmhe.mhe.system import Free, Interval, PerInput, PerOutput, PerVariable
from casmhe.tuning import DEFAULTS, Priors

_R0 = Polynomial((0.01457, 0.02023, -0.05967, 0.03832))
_R1 = Polynomial((0.07488, -0.23738, 0.21842, -0.01437))
_C1 = Polynomial((1992.26, 14688.90, -20103.01, 4071.76))

PAPER = Cell(
    capacity_ah=4.1,
    ocv_v=Polynomial((3.08213, 1.15789, -2.25567, 1.53294)),
    r0_ohm=_R0,
    pairs=(Pair(r_ohm=_R1, c_f=_C1),),
    noise=Noise(voltage_v=0.05),
    current_flows="until_next_row",
    source="Desai, Oliva, Ferrari and Carnevale; cubics fitted to the tables of their experiment files",
)
PAPER_GUESS = replace(PAPER, r0_ohm=_R0.scaled(1.2), pairs=(Pair(r_ohm=_R1.scaled(0.8), c_f=_C1.scaled(1.2)),))
DURATION_S = 10_000
CURVES = {"r0": "r0_ohm", "r1": "r1_ohm", "c1": "c1_f"}
FREE_TERMS = {"states": [], "constants": ["shift"], "all": ["0", "1", "2", "3"]}  # of each curve
RAISED = to_bernstein(3, 12) @ np.linalg.inv(to_bernstein(3, 3))  # degree 3 itself would exclude the paper's R1


def pulses(capacity_ah: float, duration_s: float) -> Log:
    """Return the paper's load: 20 s at 1C, 30 s of rest and 10 s of charge at C/2, over and over, at 1 Hz."""
    time_s = np.arange(np.ceil(duration_s), dtype=float)
    c_rate = np.select([time_s % 60 < 20, time_s % 60 < 50], [1.0, 0.0], -0.5)
    return Log({"time_s": time_s, "current_a": capacity_ah * c_rate}, "the paper's profile")


@record
class CubicVariables:
    terms: Vector  # the paper's Theta
    state: CircuitState  # its xi


class CubicDynamics(CellDynamics):
    layout: Layout[CubicVariables]

    def __init__(self, cell: Cell, free: Free, priors: Priors = DEFAULTS) -> None:
        super().__init__(cell, priors)
        terms = [f"{curve}_{term}" for curve in CURVES for term in FREE_TERMS[free]]
        self._free, self.nominal_terms = free, self.nominal if free == "all" else zeros(len(terms))
        like = CubicVariables(terms=zeros(len(terms)), state=self.circuit.state({}))
        self.layout, self.variables = Layout(like), [*terms, *self.circuit.states]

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
        voltage_v = ca.sqrt(self.noise.voltage_v**2 + self.noise.slow_v**2 + self.load_variance(x, u, previous_u))
        return self.per_output(voltage_v, self.priors.thermal_error_c)

    def reported_std(self, x: PerVariable, soc_std: Scalar) -> Scalar:
        """Add the effect of lasting voltage error, which does not average out."""
        lasting = self.priors.unseen_error * self.noise.slow_v / ca.fmax(self.ocv_slope_v(x), self.priors.band_slope_v)
        return ca.sqrt(soc_std**2 + lasting**2)

    def margins(self, x: PerVariable) -> dict[str, Vector]:
        """Keep each curve positive by linear constraints: it lies above its least Bernstein coefficient."""
        if self._free == "states":
            return {}
        coefficients = ca.DM(RAISED.round(14)) @ ca.reshape(self.parameters(x), 4, len(CURVES))
        return dict(zip(CURVES.values(), ca.horzsplit(coefficients - self.priors.least_curve_share), strict=True))


def cubic_guess(dynamics: CubicDynamics) -> CellGuess:
    priors, circuit, terms = dynamics.priors, dynamics.circuit, ca.DM.ones(dynamics.nominal_terms.numel())

    def packed(terms: Vector, states: dict[str, Scalar]) -> PerVariable:
        return dynamics.layout.pack(CubicVariables(terms=terms, state=circuit.state(states)))

    first = dynamics.first_stds(priors.first_lag) | {"soc": priors.chosen("soc", priors.first_soc)}
    settled = {name: priors.settled_state * std for name, std in first.items()} | {"soc": priors.settled_soc}
    stds = packed(priors.first_cubic * terms, first), packed(priors.settled_cubic * terms, settled)
    return CellGuess(dynamics, packed(dynamics.nominal_terms, {}), *stds)
