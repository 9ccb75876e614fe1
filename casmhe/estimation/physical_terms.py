"""Between a model's variables and the physical quantities of a `Battery`, which mean the same in any model.

Each slope is taken once, at the cell file, so that the traced code is little more than a few small matrices.
"""

import zlib
from dataclasses import replace
from math import nan

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Condition
from casmhe.cell.curves import bernstein_cubic
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.electrodes import Windows
from casmhe.cell.elements.view import UNREAD_C
from casmhe.cell.health_model import Health, HealthDynamics
from casmhe.cell.sensors import NEVER_READ_S
from casmhe.cell.variations import MOST_WEIGHT
from casmhe.estimation.state_edits import folded
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Flag, Scalar, Vector, clip, stacked
from casmhe.graph.logic import all_of, as_number, between, select
from casmhe.graph.records import blank, mapped
from casmhe.io.state_records import BATTERY, KNEE_SOC, OCV_SOCS, PULSES_S, STATED_C, STATED_SOC, Battery, Known
from casmhe.mhe.system import Belief, PerInput, PerVariable

PROBE_C_RATE = 0.1  # of the pulses by which resistances are stated; an element may not be linear in the current
LEARNED_STDS = (
    1 / 3
)  # of its prior: a value that has moved so far counts as learned, as does one with half the variance
SHAPE_ERROR_V, KNEE_ERROR = 0.005, 0.05  # by which another file's variations may miss a learned OCV, and the knee's log
MOST_FITTED_WEIGHT = 0.9  # of `MOST_WEIGHT`, towards which a weight's variable grows without end
MOST_SLOW_RATIO = 3.0  # of the slow factor to the whole's, past which it only makes up for another circuit's shape
LEAST_SEPARATION = 0.1  # of two pulses' shares of slow resistance, for them to tell it from the fast one
OTHER_OCV_SHARE = 0.08  # makes of one chemistry lie nearer than this, and LFP lies twice as far from the others
COMPARED_POINTS = (2, 8)  # of `OCV_SOCS`: clear of both knees
AGED_WINDOWS = np.linspace(0.7, 1, 7)  # over which the ageing of the OCV is fitted
FINGERPRINTS = 2**24 - 1  # so many whole numbers above 0 fit in a binary32


class PhysicalTerms:
    """The mapping for one part of a method. Its methods take and give SX."""

    def __init__(self, step: Step) -> None:
        assert isinstance(step.dynamics, CellDynamics)
        self.dynamics = dynamics = step.dynamics
        self._health = dynamics if isinstance(dynamics, HealthDynamics) else None
        self._circuit, self._x = dynamics.circuit, ca.SX.sym("x", len(dynamics.variables))
        guess, u = step.system.first_guess, ca.SX(self.idle_input(nan, False))
        self._filed = self._numbers(guess.mean(STATED_SOC, u, ca.SX.nan(len(dynamics.outputs))))
        self._first_variance = self._numbers(guess.std_given(ca.SX(self._filed), ca.SX(self._filed), u)) ** 2

        self.pulse_ohm = self._pulse_ohm(STATED_SOC)
        # Two factors are solved for. Health has one on R0 and the fast pairs, and the paper's model one on R0 alone.
        self.slow_index = self._circuit.pair_count if self._health else 1
        self._aged_v = self._ageing_fit()
        self._lag_states = self._lag_per_volt()
        self._filed_quantities = self._at_file(self._quantities(self._x))
        self._slopes = self._slopes_at_file(self._quantities(self._x))

    # To physical terms.

    def battery(self, belief: Belief, u: PerInput) -> Battery:
        """Describe a belief. The caller fills in the pack and the youth."""
        values = BATTERY.unpack(self._quantities(belief.mean))
        variances = BATTERY.unpack(ca.sparsify(ca.DM(self._slopes**2)) @ ca.fmax(belief.variance, 0))
        filed, first = BATTERY.unpack(ca.DM(self._filed_quantities)), self._first_variances()

        def known(name: str, i: int | None = None) -> Known:
            fields = (getattr(each, name) for each in (values, variances, filed, first))
            value, variance, was, was_variance = ((each if i is None else each[i]).value for each in fields)
            learned: Scalar = 0
            if float(was_variance):
                moved = (value - was) ** 2 / (LEARNED_STDS**2 * was_variance)
                learned = ca.fmin(ca.fmax(moved, 2 - variance * (2 / was_variance)), 1)
            if name in _LOGARITHMIC:
                return Known(value=ca.exp(value), std=ca.exp(value) * ca.sqrt(variance), learned=learned)
            return Known(value=value, std=ca.sqrt(variance), learned=learned)

        found = {
            name: tuple(known(name, i) for i in range(len(like))) if isinstance(like, tuple) else known(name)
            for name, like in vars(BATTERY.like).items()
            if isinstance(like, Known | tuple)
        }
        is_read = True if self._circuit.thermal_states else CellInput.of(u).temperature_c != self._circuit.reference_c
        temperature_c = self.dynamics.temperature_c(belief.mean, u)
        found["temperature_c"] = replace(known("temperature_c"), value=temperature_c, learned=as_number(is_read))
        return replace(BATTERY.like, **found)

    def fingerprint(self) -> int:
        """Hash what the model's variables mean. If another machine rounds otherwise, a restore just refits them."""
        numbers = np.concatenate([self._filed_quantities, self._slopes.ravel(), self.pulse_ohm.ravel()])
        described = [*self.dynamics.variables, *(f"{number + 0.0:.4g}" for number in numbers.round(9))]
        return 1 + zlib.crc32(" ".join(described).encode()) % FINGERPRINTS

    def _quantities(self, x: PerVariable) -> Vector:
        """Return a packed `Battery` with only its values, and those of `_LOGARITHMIC` as logarithms."""
        circuit, dynamics, priors = self._circuit, self.dynamics, self.dynamics.priors
        condition, states = dynamics.condition(x), circuit.values(dynamics.state(x))
        health = self._health.layout.unpack(x).health if self._health else blank(Health, {})
        losses = self._health.layout.unpack(x).weights[self._health.constant_count :] if self._health else ()
        cathode_loss, anode_loss = (priors.material_share + priors.material_spread * each for each in losses or (0, 0))
        *ocv_v, half_width_v, knee = ca.vertsplit(self._shapes(condition))
        values = {
            "soc": states["soc"],
            "capacity_ah": ca.log(circuit.capacity_ah) + health.capacity,
            "offset_a": condition.offset_a,
            "temperature_c": circuit.temperature_c(dynamics.state(x), CellInput(current_a=0, temperature_c=0)),
            "overpotential_v": sum(states[name] * volts for name, (_, volts) in self._lag_states.items()),
            "hysteresis": states.get("hysteresis", 0),
            "cold_factor": health.cold_factor,
            "cathode_loss": cathode_loss,
            "anode_loss": anode_loss,
            "half_width_v": half_width_v,
            "knee_factor": knee,
        }
        only = [Known(value=value, std=0, learned=0) for value in values.values()]
        resistances = ca.vertsplit(ca.log(ca.sparsify(ca.DM(self.pulse_ohm)) @ self._resistance_factors(x)))
        battery = replace(
            BATTERY.like,
            **dict(zip(values, only, strict=True)),
            resistances_ohm=tuple(Known(value=value, std=0, learned=0) for value in resistances),
            ocv_v=tuple(Known(value=value, std=0, learned=0) for value in ocv_v),
        )
        return folded(BATTERY.pack(battery), dynamics.constants)

    def _resistance_factors(self, x: PerVariable) -> Vector:
        """Return those on R0 and on each pair, without unmeasured cold."""
        if self._health:
            variables = self._health.layout.unpack(x)
            x = self._health.layout.pack(replace(variables, health=replace(variables.health, cold_factor=0)))
        condition, nominal = self.dynamics.condition(x), self.dynamics.nominal
        factors = [condition.r0_factor, *condition.pair_factors[: self._circuit.pair_count]]
        for i in range(2):
            own, filed = (bernstein_cubic(each[4 * i : 4 * i + 4], STATED_SOC) for each in (condition.cubics, nominal))
            factors[i] *= own / filed
        return stacked(*factors)

    def _shapes(self, condition: Condition) -> Vector:
        """Return what only variations and age change: the OCV's points, the half-width, and the knee's logarithm."""
        circuit, weights = self._circuit, condition.weights
        ocv_v = stacked(*(circuit.own_ocv_v(soc, replace(condition, windows=None)) for soc in OCV_SOCS))
        if condition.windows:
            ocv_v += ca.DM(self._aged_v) @ _ageing_terms(condition.windows)
        knee, middle = (
            self._pulse_ohm(soc)[-1, 1:].sum() * circuit.variations.knee_factor(weights, soc)
            for soc in (KNEE_SOC, STATED_SOC)
        )
        half_width_v = circuit.half_width_v(STATED_SOC) * circuit.variations.hysteresis_factor(weights)
        return ca.vertcat(ocv_v, half_width_v, ca.log(knee / middle))

    # From physical terms.

    def is_like(self, battery: Battery) -> Flag:
        """Tell whether a battery could be of this cell's kind and size."""
        priors, filed = self.dynamics.priors, BATTERY.unpack(ca.DM(self._filed_quantities))
        capacity_ah = self._circuit.capacity_ah
        return all_of(
            between(battery.capacity_ah.value / capacity_ah, priors.least_capacity, priors.most_capacity),
            ca.fabs(battery.offset_a.value) <= priors.most_offset * ca.fmax(capacity_ah, battery.capacity_ah.value),
            *(ca.fabs(battery.ocv_v[i].value / filed.ocv_v[i].value - 1) < OTHER_OCV_SHARE for i in COMPARED_POINTS),
        )

    def belief(self, battery: Battery) -> Belief:
        """Return the belief that comes nearest to a battery. Its parameters go only as far as they were learned."""
        dynamics, circuit = self.dynamics, self._circuit
        mean, variance = ca.SX(self._filed), ca.SX(self._first_variance)
        if self._health:
            mean, variance = self._health_of(self._health, battery)
        elif (slopes := self._slopes_at_file(dynamics.condition(self._x).cubics)).any():
            fast, slow, _, _ = self._fitted_factors(battery, mean)
            change = dynamics.nominal * (ca.kron(stacked(fast, slow, 1 / slow), ca.DM.ones(4)) - 1)
            mean += ca.sparsify(ca.DM(np.linalg.pinv(slopes).round(12))) @ change

        temperature, side = battery.temperature_c, battery.hysteresis
        idle = CellInput.of(self.idle_input(temperature.value, temperature.learned > 0))
        states = circuit.values(
            circuit.at_rest(battery.soc.value, idle, select(temperature.learned > 0, temperature.value, nan))
        )
        variances = circuit.values(dynamics.state(variance))
        states |= {name: battery.overpotential_v.value * share for name, (share, _) in self._lag_states.items()}
        if "hysteresis" in states:
            states["hysteresis"] = _blend(states["hysteresis"], side.value, side.learned)
            variances["hysteresis"] = _blend(variances["hysteresis"], side.std**2, side.learned)
        return Belief(
            mean=dynamics.with_state(mean, circuit.state(states)),
            variance=dynamics.with_state(variance, circuit.state(variances)),
            lost=False,
        )

    def with_own_variables(self, battery: Battery, own: Belief, is_same_model: Flag) -> Belief:
        """Return the `belief`; but in the model that wrote the record, take from `own` all that a fit would blur."""
        dynamics, fitted = self.dynamics, self.belief(battery)
        belief = select(is_same_model, own, fitted)
        soc, soc_variance = clip(battery.soc.value, *dynamics.bounds["soc"]), battery.soc.std**2
        mean = dynamics.with_state(belief.mean, replace(dynamics.state(belief.mean), soc=soc))
        variance = dynamics.with_state(belief.variance, replace(dynamics.state(belief.variance), soc=soc_variance))
        if self._health:
            # Without its correlation with the SOC, an error that seemed known would make the same voltage count twice.
            layout = self._health.layout
            now, first = layout.unpack(variance), layout.unpack(ca.DM(self._first_variance))
            errors = {
                name: ca.fmax(getattr(now, name), getattr(first, name)) for name in ("model_error_v", "ocv_error_v")
            }
            variance = layout.pack(replace(now, **errors))
        return Belief(mean=mean, variance=ca.fmax(variance, _LEAST_VARIANCE * self._first_variance), lost=False)

    def idle_input(self, temperature_c: Scalar, is_read: Flag) -> PerInput:
        if self._circuit.thermal_states:
            return ca.DM([0, UNREAD_C, NEVER_READ_S])
        return stacked(0, select(is_read, ca.SX(temperature_c), self._circuit.reference_c))

    def _health_of(self, model: HealthDynamics, battery: Battery) -> tuple[PerVariable, PerVariable]:
        layout, priors, capacity_ah = model.layout, model.priors, self._circuit.capacity_ah
        filed, first = layout.unpack(ca.SX(self._filed)), layout.unpack(ca.SX(self._first_variance))
        losses = (battery.cathode_loss, battery.anode_loss) if model.ocv_ages else ()
        known = {
            "cold_factor": _as_logarithm(battery.cold_factor, 1),
            "capacity": _as_logarithm(battery.capacity_ah, capacity_ah),
            "offset": _as_share(battery.offset_a, 0, capacity_ah),
        }
        health = replace(filed.health, **{name: each.learned * each.value for name, each in known.items()})
        health = replace(health, offset=clip(health.offset, -priors.most_offset, priors.most_offset))
        variances = {
            name: _blend(getattr(first.health, name), each.std**2, each.learned) for name, each in known.items()
        }
        aged = [_as_share(each, priors.material_share, priors.material_spread) for each in losses]
        loss_weights = tuple(each.learned * each.value for each in aged)
        x = replace(filed, health=health, weights=filed.weights[: model.constant_count] + loss_weights)

        weights, weight_variances = self._fitted_weights(model, battery, layout.pack(x))
        x = replace(x, weights=weights + loss_weights)
        fast, slow, early, late = self._fitted_factors(battery, layout.pack(x))
        # The slow pair is only a part of the later resistance, and so less well known than that.
        slow_share = self.pulse_ohm[-1, -1] / self.pulse_ohm[-1].sum()
        slow_variance = ca.fmin(late.std**2 / slow_share**2, ca.fmax(first.health.slow, late.std**2))
        variances["ohmic"] = _blend(first.health.ohmic, early.std**2, early.learned)
        variances["slow"] = _blend(first.health.slow, slow_variance, late.learned)
        weight_variances += tuple(_blend(1, each.std**2, each.learned) for each in aged)
        mean = layout.pack(replace(x, health=replace(health, ohmic=ca.log(fast), slow=ca.log(slow))))
        return mean, layout.pack(replace(first, weights=weight_variances, health=Health(**variances)))

    def _fitted_weights(
        self, model: HealthDynamics, battery: Battery, x: PerVariable
    ) -> tuple[tuple[Scalar, ...], tuple[Scalar, ...]]:
        """Fit the variations to the learned shapes, by least squares with their prior. `x` has the cell's age."""
        count = model.constant_count
        if not count:
            return (), ()
        targets = [*battery.ocv_v, battery.half_width_v, _as_logarithm(battery.knee_factor, 1)]
        target = mapped(stacked, *targets)
        slopes = self._slopes_at_file(self._shapes(model.condition(self._x)))[:, :count]
        weighed = slopes.T / np.array([SHAPE_ERROR_V] * (len(targets) - 1) + [KNEE_ERROR]) ** 2
        gain = np.linalg.solve(weighed @ slopes + np.eye(count), weighed).round(9)
        filed_std = np.linalg.norm(slopes, axis=1)

        # An OCV that is less well known than this file's own moves it only in proportion.
        points = len(OCV_SOCS)
        trust = ca.fmin(np.sum(filed_std[:points] ** 2) / (ca.sumsqr(target.std[:points]) + _LEAST_VARIANCE), 1)
        misses = target.learned * (target.value - self._shapes(model.condition(x)))
        weights = ca.sparsify(ca.DM(gain)) @ ca.vertcat(trust * misses[:points], misses[points:])
        variables = MOST_WEIGHT * ca.atanh(clip(weights / MOST_WEIGHT, -MOST_FITTED_WEIGHT, MOST_FITTED_WEIGHT))
        # The points' errors are alike, so they add up as they are, and not by their squares.
        stds = ca.sparsify(ca.DM(np.abs(gain))) @ _blend(ca.DM(filed_std), target.std, target.learned)
        variances = ca.fmin(stds**2 + 1 - np.diag(gain @ slopes), 1)
        return tuple(ca.vertsplit(variables)), tuple(ca.vertsplit(variances))

    def _fitted_factors(self, battery: Battery, x: PerVariable) -> tuple[Scalar, Scalar, Known, Known]:
        """Return the fast and the slow factor that `x` lacks to match two pulses, and the logarithms of those two."""
        priors, index = self.dynamics.priors, self.slow_index
        # Fits of one battery differ in where R0 ends and their first pair begins, so the first pulse is a last resort.
        shares = self.pulse_ohm[:, index] / self.pulse_ohm[:, : index + 1].sum(axis=1)
        rows = (1 if shares[2] - shares[1] > LEAST_SEPARATION else 0, 2)
        parts = [ca.DM(self.pulse_ohm[row]) * self._resistance_factors(x) for row in rows]
        early, late = (
            _as_logarithm(battery.resistances_ohm[row], ca.sum1(part)) for row, part in zip(rows, parts, strict=True)
        )
        (a, b, first), (c, d, second) = (
            (ca.sum1(part[:index]), part[index], ca.sum1(part) * ca.expm1(known.learned * known.value))
            for part, known in zip(parts, (early, late), strict=True)
        )
        whole, bounds = ca.exp(late.learned * late.value), (1.1 * priors.least_resistance, priors.most_resistance / 1.1)
        slow = clip(1 + (a * second - c * first) / (a * d - b * c), whole / MOST_SLOW_RATIO, whole * MOST_SLOW_RATIO)
        slow = clip(slow, *bounds)
        return clip(1 + (first - b * (slow - 1)) / a, *bounds), slow, early, late

    # Worked out once.

    def _numbers(self, expression: Scalar) -> Array:
        return self.dynamics.constants.evaluate(expression)

    def _at_file(self, expression: Scalar) -> Array:
        return self._numbers(ca.substitute(ca.SX(expression), self._x, self._filed))

    def _slopes_at_file(self, expression: Vector) -> Array:
        slopes = ca.jacobian(folded(expression, self.dynamics.constants), self._x)
        return self._at_file(slopes).reshape(slopes.shape)

    def _first_variances(self) -> Battery:
        return BATTERY.unpack(ca.DM(self._slopes**2 @ self._first_variance))

    def _pulse_ohm(self, soc: float) -> Array:
        """Return the part of R0 and of each pair in the resistance, with a row for each of `PULSES_S`."""
        circuit, factors = self._circuit, ca.SX.sym("factors", 1 + self._circuit.pair_count)
        condition = replace(circuit.nominal, r0_factor=factors[0], pair_factors=tuple(ca.vertsplit(factors[1:])))
        u = CellInput(current_a=PROBE_C_RATE * circuit.capacity_ah, temperature_c=STATED_C)
        rested = circuit.at_rest(soc, u)
        drops_v = (circuit.overpotential_v(circuit.loaded(rested, u, s, condition), u, condition) for s in PULSES_S)
        slopes = ca.jacobian(folded(stacked(*drops_v) / u.current_a, self.dynamics.constants), factors)
        return ca.evalf(ca.substitute(slopes, factors, ca.DM.ones(factors.numel()))).full()

    def _lag_per_volt(self) -> dict[str, tuple[float, float]]:
        """For each state that lags the load, return its value per volt of a lasting drop, and its volts per unit."""
        circuit, names = self._circuit, self._circuit.lagging_states
        u = CellInput(current_a=PROBE_C_RATE * circuit.capacity_ah, temperature_c=STATED_C)
        loaded = circuit.values(circuit.loaded(circuit.at_rest(STATED_SOC, u), u, PULSES_S[-1], circuit.nominal))
        sizes = self._numbers(stacked(*(loaded[name] for name in names)))
        drop_v = sum(circuit.lagging_v(self.dynamics.state(self._x), replace(u, current_a=0), circuit.nominal))
        volts = self._slopes_at_file(drop_v)[0, [self.dynamics.variables.index(name) for name in names]]
        return dict(zip(names, zip((sizes / (sizes @ volts)).tolist(), volts.tolist(), strict=True), strict=True))

    def _ageing_fit(self) -> Array:
        """Fit what age adds to each point of the OCV, as a polynomial, since the curves themselves are long tables."""
        if not self.dynamics.ocv_ages:
            return np.empty(0)
        circuit, symbols = self._circuit, ca.SX.sym("windows", 2)
        windows = Windows(cathode=symbols[0], anode=symbols[1])
        aged = replace(circuit.nominal, windows=windows)
        change_v = stacked(*(circuit.own_ocv_v(soc, aged) - circuit.ocv_v(soc) for soc in OCV_SOCS))
        function = ca.Function("aged", [symbols], [_ageing_terms(windows), folded(change_v, self.dynamics.constants)])
        terms, changes_v = function(np.reshape(np.meshgrid(AGED_WINDOWS, AGED_WINDOWS), (2, -1)))
        return np.linalg.lstsq(terms.full().T, changes_v.full().T)[0].T


_LOGARITHMIC = ("capacity_ah", "cold_factor", "knee_factor", "resistances_ohm")
_LEAST_VARIANCE = 1e-12  # as a share of the first guess's; a new window divides by it


def _ageing_terms(windows: Windows) -> Vector:
    cathode, anode = 1 - windows.cathode, 1 - windows.anode
    return stacked(cathode, anode, cathode**2, cathode * anode, anode**2)


def _blend(filed: Scalar, found: Scalar, learned: Scalar) -> Scalar:
    return filed + learned * (found - filed)


def _as_logarithm(known: Known, unit: Scalar) -> Known:
    return Known(value=ca.log(known.value / unit), std=known.std / known.value, learned=known.learned)


def _as_share(known: Known, origin: Scalar, unit: Scalar) -> Known:
    return Known(value=(known.value - origin) / unit, std=known.std / unit, learned=known.learned)
