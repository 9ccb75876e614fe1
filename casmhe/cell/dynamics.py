"""The dynamics shared by the two models of a cell: `paper_model`, and `health_model` for measured cells."""

import math
from abc import abstractmethod
from dataclasses import asdict, replace

import casadi as ca
import numpy as np

from casmhe.cell.circuit import SETTLED_S, CellInput, Circuit, CircuitState, Condition
from casmhe.cell.elements.base import is_thermal
from casmhe.cell.parameters import Cell
from casmhe.cell.responses import MIDDLE_SOC, Response, responses_of
from casmhe.graph.expressions import Scalar, Vector, clip, linearised, stacked, zeros
from casmhe.graph.logic import select
from casmhe.graph.records import Layout, Tree, record
from casmhe.graph.tracing import Constants
from casmhe.mhe.system import Dynamics, PerInput, PerOutput, PerVariable
from casmhe.tuning import Priors

THERMOMETER_AGE = "thermometer_age_s"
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
    relaxation_share: Scalar
    capacity_share: Scalar


@record
class HealthStd:
    """Standard deviations of the health, as shares. They are 0 in a model that does not estimate it."""

    capacity: Scalar = 0
    ohmic: Scalar = 0


def sensor_names(cell: Cell) -> tuple[list[str], list[str]]:
    """Return a cell's inputs and its outputs. A temperature that is modelled is an output."""
    if any(map(is_thermal, cell.elements)):
        return ["current_a", "ambient_c", THERMOMETER_AGE], ["voltage_v", "temperature_c"]
    return ["current_a", "temperature_c"], ["voltage_v"]


def row_columns(cell: Cell) -> list[str]:
    """Return the columns of a log that a row takes for those. Screening turns a temperature into the age of one."""
    return ["temperature_c" if name == THERMOMETER_AGE else name for names in sensor_names(cell) for name in names]


def _unknown_ohm(cell: Cell) -> float:
    """Return how far the sum of the resistances may be off, by what the cell file leaves open."""
    ohms = np.array([curve(MIDDLE_SOC) for curve in (cell.r0_ohm, *(pair.r_ohm for pair in cell.pairs))])
    shares = [[abs(each.resistance(index)) for index in range(len(ohms))] for each in cell.variations]
    return math.hypot(cell.noise.resistance_share * ohms.sum(), *(ohms @ each for each in shares))


class CellDynamics(Dynamics):
    """The dynamics of a cell. A subclass lays out `x`, and says how the cell's condition follows from it."""

    layout: Layout[Tree]  # of `x`, as a record that has the circuit's `state`
    weight_count = 0  # of the cell's variations and its electrodes' losses, if it estimates those
    ocv_ages = False

    def __init__(self, cell: Cell, priors: Priors) -> None:
        self.constants, self.priors = Constants(), priors
        self.circuit = circuit = Circuit(cell, self.constants)
        self.inputs, self.outputs = sensor_names(cell)
        self.bounds = {name: (each.lower, each.upper) for name, each in circuit.states.items() if each.is_bounded}
        self.nominal = circuit.nominal.cubics
        self.noise = self.constants.add_record(NoiseLevels(**asdict(cell.noise)))
        self.rising_ocv_v = self.constants.add(np.maximum.accumulate(cell.ocv_v(np.linspace(0, 1, OCV_POINTS))))
        self.is_little_known = bool(cell.variations)
        self._unknown_ohm = self.constants.add(_unknown_ohm(cell))
        self.responses = responses_of(circuit, self.constants)
        self.fading_states = len(circuit.states) - 2  # all but the paper's two
        # The count of charge fixes the SOC's path but for its level, and no sound temperature is near its bounds.
        self.ends_bound_the_path = all(name == "soc" or name in circuit.thermal_states for name in self.bounds)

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
        return self.per_output(self.voltage_v(x, u), self.temperature_c(x, u))

    def per_output(self, voltage_v: Scalar, temperature_c: Scalar) -> PerOutput:
        return stacked(*(voltage_v, temperature_c)[: len(self.outputs)])

    def voltage_v(self, x: PerVariable, u: PerInput) -> Scalar:
        return self.circuit.voltage_v(*self.at(x, u))

    def temperature_c(self, x: PerVariable, u: PerInput) -> Scalar:
        return self.circuit.temperature_c(self.state(x), CellInput.of(u))

    def at(self, x: PerVariable, u: PerInput) -> tuple[CircuitState, CellInput, Condition]:
        """Return what the circuit's functions take."""
        return self.state(x), CellInput.of(u), self.condition(x)

    def blind_variance(self, doubt_s2: Scalar, duration_s: Scalar) -> PerVariable:
        """Return what an unknown current of 1C adds. A state that settles within the interval then moves no further.

        A pair settles with time, and the hysteresis only with charge, so a rest does not undo what it did to that.
        """

        def variance(response: Response) -> Scalar:
            if response.fades:
                return (response.size / ca.fmax(response.settles_s, duration_s)) ** 2 * doubt_s2
            return response.size**2 * ca.fmin(doubt_s2 / response.settles_s**2, 1)

        variances = {name: variance(response) for name, response in self.responses.items() if response}
        return self.with_state(zeros(self.layout.size), self.circuit.state(variances))

    def first_stds(self, earlier_c_rate: Scalar) -> dict[str, Scalar]:
        """Return each state's own standard deviation; or else how far a load of that size, before the log, moved it."""

        def std(name: str, own: float | None, response: Response | None) -> Scalar:
            if own:
                return self.constants.add(self.priors.chosen(name, own))
            assert response
            return earlier_c_rate * response.size

        return {name: std(name, state.std, self.responses[name]) for name, state in self.circuit.states.items()}

    def parameters(self, x: PerVariable) -> Vector:
        return self.condition(x).cubics

    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        columns = self.circuit.columns(*self.at(x, u))
        inputs = {"current_a": CellInput.of(u).current_a, "temperature_c": self.temperature_c(x, u)}
        return {"soc": columns["soc"], "voltage_v": self.voltage_v(x, u)} | columns | inputs

    def columns(self, x: PerVariable, std: PerVariable, u: PerInput) -> dict[str, Scalar]:
        values = self.quantities(x, u)
        del values["current_a"], values["temperature_c"]
        return {"soc": values["soc"], "soc_std": self.reported_std(x, self.state(std).soc)} | values

    def column_name(self, output: str, word: str) -> str:
        quantity, unit = output.split("_")
        return f"{quantity}_{word}_{unit}"

    def overpotential_v(self, x: PerVariable, u: PerInput) -> Scalar:
        """Return the circuit's drop under the current as it was read."""
        state, inputs, condition = self.at(x, u)
        return self.circuit.overpotential_v(state, inputs, replace(condition, offset_a=0))

    def knee_depth_v(self, x: PerVariable) -> Scalar:
        top_v = self.rising_ocv_v[round(self.priors.knee_soc * (OCV_POINTS - 1))]
        return ca.fmax(top_v - self.circuit.ocv_v(clip(self.state(x).soc, 0, 1)), 0)

    def lost_capacity(self, x: PerVariable) -> Scalar:
        """Return roughly the share of the nominal capacity that is lost."""
        return ca.fmax(-ca.log(self.condition(x).capacity_factor), 0)

    def instant_ohm(self, x: PerVariable, u: PerInput) -> Scalar:
        return self.circuit.instant_ohm(*self.at(x, u))

    def ocv_slope_v(self, x: PerVariable) -> Scalar:
        """Return the OCV's slope, in volts per unit of SOC."""
        return linearised(lambda soc: ca.SX(self.circuit.ocv_v(soc)), self.state(x).soc)[1]

    def load_variance(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> Scalar:
        """Return the part of the voltage's variance that grows with the current, and with its change."""
        current_a, previous_a = CellInput.of(u).current_a, CellInput.of(previous_u).current_a
        load_a, step_a = self.noise.load_share * current_a, self.noise.step_share * (current_a - previous_a)
        return self.instant_ohm(x, u) ** 2 * (load_a**2 + step_a**2)

    def first_state(self, soc: Scalar, u: PerInput, y: PerOutput) -> CircuitState:
        """Return a rested cell; but if it is little known, one that has been in its first row's discharge for a while.

        A well known cell's next readings soon show what came before, and those of another would move its SOC instead.
        """
        circuit, inputs, share = self.circuit, CellInput.of(u), self.priors.woken_share
        rested = circuit.at_rest(soc, inputs, *ca.vertsplit(y)[1:])
        if not self.is_little_known:
            return rested
        c_rate = clip(inputs.current_a / circuit.capacity_ah, 0, 1)
        earlier = replace(inputs, current_a=share * c_rate * circuit.capacity_ah)
        values = circuit.values(circuit.loaded(rested, earlier, SETTLED_S, circuit.nominal))
        if "hysteresis" in values:
            side = -share * ca.fmin(c_rate * self.priors.resting_hours, 1)
            values["hysteresis"] = select(values["hysteresis"] == 0, side, values["hysteresis"])
        return circuit.state(values)

    def soc_from_voltage(self, u: PerInput, y: PerOutput) -> Scalar:
        """Return the SOC that one voltage suggests: the OCV's inverse at the voltage less all else at mid SOC.

        What unknown resistances could explain is put down to those, since a search that starts on a knee stays there.
        """
        inputs = CellInput.of(u)
        above_v = y[0] - self.circuit.voltage_v(self.first_state(MIDDLE_SOC, u, y), inputs, self.circuit.nominal)
        doubt_v = self.priors.first_drop_stds * self._unknown_ohm * ca.fabs(inputs.current_a)
        return self.inverse_ocv(self.circuit.ocv_v(MIDDLE_SOC) + above_v - clip(above_v, -doubt_v, doubt_v))

    def inverse_ocv(self, rest_v: Scalar) -> Scalar:
        low, high = self.rising_ocv_v[:-1], self.rising_ocv_v[1:]
        return ca.sum1(clip((rest_v - low) / (high - low + FLAT_V), 0, 1)) / low.numel()
