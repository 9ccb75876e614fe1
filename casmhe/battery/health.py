"""A real cell: its resistance, capacity and current sensor differ from its file, and its model errs."""

from dataclasses import asdict, dataclass

import casadi as ca

from casmhe.battery import condensing
from casmhe.battery.cell import Cell
from casmhe.battery.circuit import Condition
from casmhe.battery.dynamics import SETTLED, CircuitSystem
from casmhe.graph.tracing import Expr, Values


@dataclass(frozen=True)
class Priors:
    """One set for every cell. Sizes are standard deviations; a "cycle" is charge worth one capacity, in or out."""

    # The first row.
    soc: float = 0.4
    conflict_v: float = 0.15  # a guess whose voltage is further off than this is trusted less, in proportion
    fast_pairs_c: float = 1.0  # the unknown current before the log, as a C-rate
    slow_pair_c: float = 3.0  # wider, since the slowest of several pairs also stands in for all that is slower
    at_rest: float = 0.25  # the share of those two that is left if the first row is idle
    hysteresis: float = 0.3
    # How the cell differs from its file, as logarithms of factors.
    ohmic: float = 0.15  # on R0 and the fast pairs
    slow: float = 0.1  # on the slowest pair
    chill: float = 0.4  # on every resistance, without a thermometer
    chill_on_slow: float = 3.0  # transport suffers from cold as this power of the ohmic factor
    capacity: float = 0.03
    offset: float = 0.004  # of the current sensor, as a C-rate
    # Drift per root cycle. It follows charge, not time, so nothing winds up in a rest.
    resistance_drift: float = 0.04
    capacity_drift: float = 0.002
    soc_drift: float = 0.001
    # R0 wobbles about its curve. Without this, its shape would be read as news of the SOC.
    wobble: float = 4.0  # times the cell's load_share
    wobble_cycles: float = 0.05
    # Voltage error that lasts, and fades with charge or with time.
    model_error: float = 1.0  # scales all of it
    slow_share: float = 0.7  # of the cell's slow_v
    pairs_share: float = 0.1  # of the voltage across the pairs
    ocv_shift: float = 0.004  # of the OCV along the SOC axis
    unseen_v: float = 0.3  # per unit of SOC beyond the range that was fitted
    error_cycles: float = 0.1
    error_s: float = 700.0
    # The remaining error repeats itself from row to row, so the rows of this long a time count as one.
    correlation_s: float = 80.0
    overpotential_share: float = 0.05


PRIORS = Priors()
FACTORS = ["chill", "ohmic", "slow", "wobble", "capacity", "offset"]
BELIEVABLE = dict.fromkeys(("r0", "chill", "ohmic", "slow"), (-2.0, 2.3)) | {
    "capacity": (-1, 0.4),
    "offset": (-0.1, 0.1),
}


class HealthSystem(CircuitSystem):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell, "states", extra=(FACTORS, ["model_error_v"]))
        self._priors = p = Values({name: self.constants.add(value) for name, value in asdict(PRIORS).items()})
        self._fitted, self._thermal = self.constants.add(cell.soc_range), any(cell.activations_k)
        *fast, slow = self.circuit.pair_names
        std = {name: p.fast_pairs_c * self.at_1c[name] for name in self.circuit.pair_names}
        if fast:
            std[slow] = p.slow_pair_c * self.at_1c[slow]
        std |= {"wobble": p.wobble * self.levels.load_share + 1e-6, "model_error_v": self.levels.slow_v + 1e-6}
        self.initial_std = self.vector(p | std)
        self.steady_std = self.vector(self.named(self.initial_std / 4) | {"soc": SETTLED.soc})

    def condition(self, x: Expr) -> Condition:
        n, fast_pairs = self.named(x), len(self.circuit.pair_names) - 1
        slow = ca.exp(self._priors.chill_on_slow * n.chill + n.slow)
        return Condition(
            self.circuit.cubics,
            r0_factor=ca.exp(n.chill + n.ohmic + n.wobble),
            pair_factors=[ca.exp(n.chill + n.ohmic)] * fast_pairs + [slow],
            capacity_factor=ca.exp(n.capacity),
            offset_a=n.offset * self.circuit.capacity_ah,
        )

    def first_std(self, x: Expr, seed: Expr, u: Expr) -> Expr:
        p, std = self._priors, self.named(self.initial_std)
        calm = ca.if_else(ca.fabs(u[0]) < self.circuit.capacity_ah / 30, p.at_rest, 1)
        std |= {name: calm * std[name] for name in self.circuit.pair_names}
        std["soc"] *= ca.fmax(1, ca.fabs(self.measure(x, u) - self.measure(seed, u)) / p.conflict_v)
        std["chill"] = self._unmeasured(u) * std.chill + 1e-3
        std["model_error_v"] = ca.sqrt(self._lasting_variance(seed)) + 1e-6
        return self.vector(std)

    def astray(self, x: Expr) -> Expr:
        n = self.named(x)
        n["r0"] = n.chill + n.ohmic + n.wobble
        return sum(
            ca.logic_not(ca.logic_and(n[name] >= low, n[name] <= high)) for name, (low, high) in BELIEVABLE.items()
        )

    def advance(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        after = self.named(super().advance(x, u, dt, ripple))
        return self.vector(after | {name: kept * after[name] for name, kept in self._fading(u, dt, ripple).items()})

    def drift(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        p, cycles, kept = self._priors, self._cycles(u, dt, ripple), self._fading(u, dt, ripple)
        rates: dict[str, Expr] = dict.fromkeys(("ohmic", "slow"), p.resistance_drift) | {"soc": p.soc_drift}
        rates |= {"capacity": p.capacity_drift, "chill": p.resistance_drift * self._unmeasured(u)}
        steady: dict[str, Expr] = {
            "wobble": self.named(self.initial_std).wobble ** 2,
            "model_error_v": self._lasting_variance(x),
        }
        variances = {name: rate**2 * cycles for name, rate in rates.items()}
        return self.vector(variances | {name: level * (1 - kept[name] ** 2) for name, level in steady.items()})

    def measure(self, x: Expr, u: Expr) -> Expr:
        return super().measure(x, u) + self.named(x).model_error_v

    def scatter(self, x: Expr, u: Expr, previous_u: Expr) -> Expr:
        return ca.sqrt(self.levels.voltage_v**2 + self._repeating_variance(x, u, previous_u))

    def noise(self, x: Expr, u: Expr, previous_u: Expr, dt: Expr) -> Expr:
        rows_alike = ca.fmax(1, self._priors.correlation_s / ca.if_else(dt > 0, dt, 1))
        return ca.sqrt(self.levels.voltage_v**2 + rows_alike * self._repeating_variance(x, u, previous_u))

    def quantities(self, x: Expr, u: Expr) -> dict[str, Expr]:
        condition = self.condition(x)
        own = {"capacity_ah": self.circuit.capacity_ah * condition.capacity_factor, "offset_a": condition.offset_a}
        return super().quantities(x, u) | own | {"model_error_v": self.named(x).model_error_v}

    def honest_std(self, x: Expr, soc_std: Expr) -> Expr:
        """No rest, however long, places the SOC better than the OCV curve itself is known."""
        return ca.fmax(soc_std, self._priors.ocv_shift)

    def _unmeasured(self, u: Expr) -> Expr:
        """Whether cold would go unseen. Without a thermometer, the input is the reference to the last digit."""
        return u[1] == self.circuit.reference_c if self._thermal else 1

    def _cycles(self, u: Expr, dt: Expr, ripple: Expr) -> Expr:
        charge_as = ca.fabs(u[0]) * dt if ripple is None else condensing.RIPPLE.unpack(ripple).throughput_as
        return charge_as / (3600 * self.circuit.capacity_ah)

    def _fading(self, u: Expr, dt: Expr, ripple: Expr) -> dict[str, Expr]:
        p, cycles = self._priors, self._cycles(u, dt, ripple)
        error = ca.exp(-cycles / p.error_cycles - dt / p.error_s)
        return {"wobble": ca.exp(-cycles / p.wobble_cycles), "model_error_v": error}

    def _lasting_variance(self, x: Expr) -> Expr:
        p, n = self._priors, self.named(x)
        unseen = ca.mmax(ca.vertcat(0, self._fitted[0] - n.soc, n.soc - self._fitted[1]))
        pairs_v = sum(n[name] for name in self.circuit.pair_names)
        causes = p.slow_share * self.levels.slow_v, p.pairs_share * pairs_v, p.ocv_shift * self.ocv_slope(x)
        return p.model_error**2 * ca.sumsqr(ca.vertcat(*causes, p.unseen_v * unseen))

    def _repeating_variance(self, x: Expr, u: Expr, previous_u: Expr) -> Expr:
        p, n = self._priors, self.named(x)
        overpotential_v = self.circuit.voltage_v(n, u, self.condition(x)) - self.circuit.ocv_v(n.soc)
        causes = ca.vertcat(p.slow_share * self.levels.slow_v, p.overpotential_share * overpotential_v)
        return self.load_variance(x, u, previous_u) + ca.sumsqr(causes)
