"""The dynamics shared by the two models of a cell: `paper_model`, and `health_model` for measured cells."""

from abc import abstractmethod
from dataclasses import asdict, replace

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Circuit, CircuitState, Condition, state_columns
from casmhe.cell.parameters import Cell
from casmhe.graph.expressions import Scalar, Vector, clip, linearised, zeros
from casmhe.graph.records import Layout, Tree, leaves, record
from casmhe.graph.tracing import Constants
from casmhe.mhe.system import Dynamics, PerInput, PerOutput, PerVariable
from casmhe.tuning import Priors

MIDDLE_SOC = 0.5  # at which a curve is read while the SOC is unknown
OCV_POINTS = 41  # for the OCV's inverse, 2.5 % apart: it gives only a start
FLAT_V = 1e-9  # keeps 0 / 0 out of that inverse on a plateau


@record
class NoiseLevels:
    voltage_v: Scalar
    load_share: Scalar
    step_share: Scalar
    slow_v: Scalar
    resistance_share: Scalar
    charging_share: Scalar


@record
class HealthStd:
    """Standard deviations of the health, as shares. They are 0 in a model that does not estimate it."""

    capacity: Scalar = 0
    ohmic: Scalar = 0


class CellDynamics(Dynamics):
    """The dynamics of a cell. A subclass lays out `x`, and says how the cell's condition follows from it."""

    layout: Layout[Tree]  # of `x`, as a record that has the circuit's `state`
    ends_bound_the_path = True  # nearly so: the charge count fixes the SOC's path but for its level

    def __init__(self, cell: Cell, priors: Priors) -> None:
        self.priors = priors
        self.constants = Constants()
        self.circuit = circuit = Circuit(cell, self.constants, priors)
        self.inputs, self.outputs, self.bounds = ["current_a", "temperature_c"], ["voltage_v"], {"soc": (0.0, 1.0)}
        self.nominal = circuit.nominal.cubics
        self.noise = self.constants.add_record(NoiseLevels(**asdict(cell.noise)))
        self.rising_ocv_v = self.constants.add(np.maximum.accumulate(cell.ocv_v(np.linspace(0, 1, OCV_POINTS))))

        pairs = circuit.pairs(MIDDLE_SOC, circuit.reference_c, Condition(cubics=ca.DM.ones(12)))
        self.pair_v_at_1c = tuple(pair.r_ohm * circuit.capacity_ah for pair in pairs)
        self._pair_taus_s = tuple(pair.tau_s for pair in pairs)
        self.fading_states = len(leaves(circuit.state(soc=0))) - 2  # all but the paper's two

    def state(self, x: PerVariable) -> CircuitState:
        return self.layout.unpack(x).state

    def with_state(self, x: PerVariable, state: CircuitState) -> PerVariable:
        return self.layout.pack(replace(self.layout.unpack(x), state=state))

    @abstractmethod
    def condition(self, x: PerVariable) -> Condition: ...

    @abstractmethod
    def reported_std(self, x: PerVariable, soc_std: Scalar) -> Scalar:
        """Return the SOC's standard deviation, with what the estimator's own leaves out."""

    def health_std(self, std: PerVariable) -> HealthStd:
        return HealthStd()

    def measure(self, x: PerVariable, u: PerInput) -> PerOutput:
        return ca.SX(self.circuit.voltage_v(self.state(x), CellInput.of(u), self.condition(x)))

    def blind_variance(self, doubt_s2: Scalar, duration_s: Scalar) -> PerVariable:
        """Return what an unknown current of 1C adds. A state that settles within the interval then moves no further.

        A pair settles with time, and the hysteresis only with charge, so a rest does not undo what it did to that.
        """
        crossing_s = 3600 / self.circuit.hysteresis_rate
        pairs = zip(self.pair_v_at_1c, self._pair_taus_s, strict=True)
        rates = self.circuit.state(
            soc=1 / 3600,
            pair_v=tuple(voltage_v / ca.fmax(tau_s, duration_s) for voltage_v, tau_s in pairs),
            hysteresis=1 / ca.sqrt(ca.fmax(crossing_s**2, doubt_s2)),
        )
        return self.with_state(zeros(self.layout.size), rates) ** 2 * doubt_s2

    def parameters(self, x: PerVariable) -> Vector:
        return self.condition(x).cubics

    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        state, inputs = self.state(x), CellInput.of(u)
        elements = self.circuit.elements(state.soc, inputs.temperature_c, self.condition(x))
        return {"soc": state.soc, "voltage_v": self.measure(x, u), **elements, **state_columns(state), **vars(inputs)}

    def columns(self, x: PerVariable, std: PerVariable, u: PerInput) -> dict[str, Scalar]:
        values = {name: value for name, value in self.quantities(x, u).items() if name not in self.inputs}
        return {"soc": values["soc"], "soc_std": self.reported_std(x, self.state(std).soc)} | values

    def overpotential_v(self, x: PerVariable, u: PerInput) -> Scalar:
        return self.r0_ohm(x, u) * CellInput.of(u).current_a + sum(self.state(x).pair_v)

    def knee_depth_v(self, x: PerVariable) -> Scalar:
        top_v = self.rising_ocv_v[round(self.priors.knee_soc * (OCV_POINTS - 1))]
        return ca.fmax(top_v - self.circuit.ocv_v(clip(self.state(x).soc, 0, 1)), 0)

    def lost_capacity(self, x: PerVariable) -> Scalar:
        """Return roughly the share of the nominal capacity that is lost."""
        return ca.fmax(-ca.log(self.condition(x).capacity_factor), 0)

    def r0_ohm(self, x: PerVariable, u: PerInput) -> Scalar:
        return self.circuit.r0_ohm(self.state(x).soc, CellInput.of(u).temperature_c, self.condition(x))

    def ocv_slope_v(self, x: PerVariable) -> Scalar:
        """Return the OCV's slope, in volts per unit of SOC."""
        return linearised(self.circuit.ocv_v, self.state(x).soc)[1]

    def load_variance(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> Scalar:
        """Return the part of the voltage's variance that grows with the current, and with its change."""
        current_a, previous_a = CellInput.of(u).current_a, CellInput.of(previous_u).current_a
        load_a, step_a = self.noise.load_share * current_a, self.noise.step_share * (current_a - previous_a)
        return self.r0_ohm(x, u) ** 2 * (load_a**2 + step_a**2)

    def soc_from_voltage(self, u: PerInput, y: PerOutput) -> Scalar:
        """Return the SOC that one voltage suggests: the OCV's inverse at the voltage less the ohmic drop."""
        inputs = CellInput.of(u)
        r0_ohm = self.circuit.r0_ohm(MIDDLE_SOC, inputs.temperature_c, self.circuit.nominal)
        return self.inverse_ocv(y + inputs.current_a * r0_ohm)

    def inverse_ocv(self, rest_v: Scalar) -> Scalar:
        low, high = self.rising_ocv_v[:-1], self.rising_ocv_v[1:]
        return ca.sum1(clip((rest_v - low) / (high - low + FLAT_V), 0, 1)) / low.numel()
