"""A cell as the estimators see it: which variables are free, and how uncertain each is."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import casadi as ca
import numpy as np

from casmhe.battery import condensing
from casmhe.battery.cell import Cell
from casmhe.battery.circuit import Circuit, Condition, resting_hysteresis
from casmhe.battery.curves import to_bernstein
from casmhe.graph.tracing import Expr, Values, clip, linearised
from casmhe.mhe.system import Constants, Free, System

CURVES = ("r0", "r1", "c1")
RAISED = to_bernstein(3, 12) @ np.linalg.inv(to_bernstein(3, 3))  # degree 3 itself would exclude the paper's R1
LEAST_SHARE = 0.01  # of its nominal mean, that a curve keeps at every SOC
MOST_C_RATE = 100
MOST_OVERRUN = 0.03  # of SOC, past empty or full


@dataclass(frozen=True)
class Spread:
    """Standard deviations: of SOC, of a cubic's coefficient as a share of its mean, and of a lag as a C-rate."""

    soc: float
    cubic: float
    lag: float


FIRST_GUESS = Spread(soc=0.3, cubic=0.2, lag=0.5)
SETTLED = Spread(soc=0.01, cubic=0.1, lag=0.1)


class CircuitSystem(System):
    """The paper's model: no process noise, white voltage noise, and cubics that are fixed, shifted or wholly free."""

    longest_step_s = 900.0
    longest_spike_s = 30.0
    ripple_size = condensing.RIPPLE.size

    def __init__(self, cell: Cell, free: Free, *, extra: tuple[Sequence[str], Sequence[str]] = ((), ())) -> None:
        """`extra` names a subclass's own parameters and states."""
        self._free, self.constants = free, Constants()
        self.circuit = circuit = Circuit(cell, self.constants)
        add = self.constants.add
        self.inputs, self.outputs, self.bounds = ["current_a", "temperature_c"], ["voltage_v"], {"soc": (0.0, 1.0)}
        self.holds_input = add(cell.current_flows == "until_next_row")
        self.usual_load = circuit.capacity_ah
        self.levels = Values(zip(vars(cell.noise), ca.vertsplit(add(astuple(cell.noise))), strict=True))
        self._rest_v = add(np.maximum.accumulate(cell.ocv_v(np.linspace(0, 1, 41))))

        terms = {"all": range(4), "constants": ["shift"]}.get(free, [])
        parameters = [f"{curve}_{term}" for curve in CURVES for term in terms]
        self.names = [*parameters, *extra[0], *circuit.states, *extra[1]]
        lags = circuit.pairs(0.5, circuit.reference_c, Condition(ca.DM.ones(12)))
        self.at_1c = at_1c = {name: gain * circuit.capacity_ah for name, (gain, _) in lags.items()} | {"hysteresis": 1}
        self.initial_std, self.steady_std = (
            self.vector({name: spread.lag * size for name, size in at_1c.items()} | {"soc": spread.soc}, spread.cubic)
            for spread in (FIRST_GUESS, SETTLED)
        )
        self.fading = len(circuit.states) - 2
        blind = {name: at_1c[name] / tau_s for name, (_, tau_s) in lags.items()}
        self.blind_rate = self.vector(blind | {"soc": 1 / 3600, "hysteresis": 1 / 300})

    def vector(self, values: dict[str, Expr], default: Expr = 0) -> Expr:
        return ca.SX(ca.vcat([values.get(name, default) for name in self.names]))

    def named(self, x: Expr) -> Values:
        return Values(zip(self.names, ca.vertsplit(x), strict=True))

    def condition(self, x: Expr) -> Condition:
        return Condition(self.parameters(x))

    def parameters(self, x: Expr) -> Expr:
        if self._free == "constants":
            return self.circuit.cubics + ca.kron(x[:3], ca.DM.ones(4))
        return x[:12] if self._free == "all" else self.circuit.cubics

    def start(self, guess: Expr, u: Expr, y: Expr) -> Expr:
        read = ca.if_else(y > 0, self._read_soc(u, y), 0.5)
        x = self.vector({"soc": ca.if_else(guess >= 0, guess, read), "hysteresis": resting_hysteresis(read)})
        return ca.vertcat(self.circuit.cubics, x[12:]) if self._free == "all" else x

    def restart(self, x: Expr, u: Expr, y: Expr) -> Expr:
        return self.start(self.named(x).soc, u, y)

    def overrun(self, x: Expr, advanced: Expr, u: Expr, y: Expr) -> Expr:
        soc = self.named(advanced).soc
        outwards = ca.fabs(soc - 0.5) - ca.fabs(self.named(x).soc - 0.5)
        voltage_objects = (y > 0) * (ca.fabs(self._read_soc(u, y) - clip(soc, 0, 1)) > 0.2)
        at_end = (ca.fabs(soc - 0.5) > 0.495) * (1 - voltage_objects)
        # A slow discharge runs down the knee, far below a fitted OCV, before the count reaches empty.
        empty = self.circuit.elements(Values(soc=0), u, Condition(self.circuit.cubics))
        drop_v = u[0] * sum(value for name, value in empty.items() if name.endswith("_ohm"))
        drop_v += sum(ca.fabs(self.named(x)[name]) for name in self.circuit.pair_names)
        lowest_v = self._rest_v[0] - 2 * drop_v - 0.1 - 4 * self.levels.voltage_v
        below_empty = (soc < 0.1) * (u[0] > self.usual_load / 100) * (y < lowest_v)
        return ca.if_else(below_empty, 2, ca.if_else(at_end, outwards, -ca.fabs(outwards)) / MOST_OVERRUN)

    def unsure(self, x: Expr, u: Expr, blind_s: Expr) -> Expr:
        r0_ohm = self.circuit.r0_ohm(self.named(x).soc, u[1], self.condition(x))
        return r0_ohm * 2 * self.usual_load * ca.sqrt(blind_s + 1e-12)

    def seed(self, x: Expr, std: Expr, u: Expr, y: Expr) -> Expr:
        # From a poor guess on a flat OCV, a few Gauss-Newton steps do not find the SOC that the voltage shows.
        named, adrift = self.named(x), self.named(std).soc > 0.1
        return self.vector(named | {"soc": ca.if_else(adrift * (y > 0), self._read_soc(u, y), named.soc)})

    def _read_soc(self, u: Expr, y: Expr) -> Expr:
        """The OCV's inverse at the voltage less the ohmic drop."""
        rest_v = y + u[0] * self.circuit.r0_ohm(0.5, u[1], Condition(self.circuit.cubics))
        low, high = self._rest_v[:-1], self._rest_v[1:]
        return ca.sum1(clip((rest_v - low) / (high - low + 1e-9), 0, 1)) / low.numel()

    def advance(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        named = self.named(x)
        return self.vector(named | self.circuit.advance(named, u, dt, self.condition(x), ripple))

    def drift(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        return self.vector({})

    def measure(self, x: Expr, u: Expr) -> Expr:
        return self.circuit.voltage_v(self.named(x), u, self.condition(x))

    def scatter(self, x: Expr, u: Expr, previous_u: Expr) -> Expr:
        return ca.sqrt(self.levels.voltage_v**2 + self.levels.slow_v**2 + self.load_variance(x, u, previous_u))

    def load_variance(self, x: Expr, u: Expr, previous_u: Expr) -> Expr:
        levels, r0_ohm = self.levels, self.circuit.r0_ohm(self.named(x).soc, u[1], self.condition(x))
        return r0_ohm**2 * ((levels.load_share * u[0]) ** 2 + (levels.step_share * (u[0] - previous_u[0])) ** 2)

    def ocv_slope(self, x: Expr) -> Expr:
        return linearised(self.circuit.ocv_v, self.named(x).soc)[1]

    def quantities(self, x: Expr, u: Expr) -> dict[str, Expr]:
        named, condition = self.named(x), self.condition(x)
        values = Values(soc=named.soc, voltage_v=self.measure(x, u)) | self.circuit.elements(named, u, condition)
        return values | {name: named[name] for name in self.circuit.states} | {"current_a": u[0], "temperature_c": u[1]}

    def report(self, x: Expr, std: Expr, u: Expr) -> dict[str, Expr]:
        values = {name: value for name, value in self.quantities(x, u).items() if name not in self.inputs}
        return {"soc": values["soc"], "soc_std": self.honest_std(x, self.named(std).soc)} | values

    def honest_std(self, x: Expr, soc_std: Expr) -> Expr:
        """Lasting voltage error does not average out. On logs that were not fitted it is about twice the cell's."""
        return ca.sqrt(soc_std**2 + (2 * self.levels.slow_v / ca.fmax(self.ocv_slope(x), 0.1)) ** 2)

    def margins(self, x: Expr) -> dict[str, Expr]:
        if self._free not in ("all", "constants"):
            return {}
        curves = ca.horzsplit(ca.DM(RAISED.round(14)) @ ca.reshape(self.parameters(x), 4, 3) - LEAST_SHARE)
        return dict(zip(("r0_ohm", "r1_ohm", "c1_f"), curves, strict=True))

    def idle(self, u: Expr) -> Expr:
        return ca.vertcat(0, u[1])

    def default_input(self) -> Expr:
        return ca.vertcat(np.nan, self.circuit.reference_c)

    def plausible(self) -> tuple[Expr, Expr]:
        most_a = MOST_C_RATE * self.circuit.capacity_ah
        return ca.vertcat(-most_a, -60, 0.25 * self._rest_v[0]), ca.vertcat(most_a, 100, 1.5 * self._rest_v[-1])

    def ripple(self, u: Expr, dt: Expr) -> Expr:
        return condensing.of_row(u[0], dt, self.circuit.hysteresis_step(u, dt))

    def join_ripples(self, older: Values, newer: Values, mean: Expr) -> Expr:
        return condensing.join(older, newer, mean[0])
