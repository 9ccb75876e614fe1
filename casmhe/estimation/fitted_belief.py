"""From a `Battery` back to the belief of any model. That leaves its cell file only as far as was learned."""

from dataclasses import replace
from math import nan

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput
from casmhe.cell.health_model import Health, HealthDynamics
from casmhe.cell.variations import MOST_WEIGHT
from casmhe.estimation.physical_terms import PhysicalTerms, probe
from casmhe.graph.expressions import Flag, Scalar, Vector, clip, stacked
from casmhe.graph.logic import all_of, between, select
from casmhe.graph.records import mapped
from casmhe.io.state_records import OCV_SOCS, PULSES_S, STATED_SOC, Battery, Known
from casmhe.mhe.system import Belief, PerVariable

SHAPE_ERROR_V, KNEE_ERROR = 0.005, 0.05  # by which another file's variations may miss a learned OCV, and the knee's log
SPLIT_ERROR = 0.1  # and the logarithm of R0's share in a pulse
MOST_FITTED_WEIGHT = 0.9  # of `MOST_WEIGHT`, towards which a weight's variable grows without end
MOST_SLOW_RATIO = 3.0  # of the slow factor to the whole's, past which it only makes up for another circuit's shape
LEAST_SEPARATION = 0.1  # of two pulses' shares of slow resistance, for them to tell it from the fast one
PLAUSIBLE_MARGIN = 1.1  # inside the factors on resistances at which an estimate counts as lost
OTHER_OCV_SHARE = 0.1  # the labels of NMC, NCA and LCO lie within 0.07 of each other, and any others over 0.12 apart
COMPARED_POINTS = (2, 8)  # of `OCV_SOCS`: clear of both knees
LEAST_VARIANCE = 1e-12  # as a share of the first guess's; a new window divides by it


def is_like(terms: PhysicalTerms, battery: Battery) -> Flag:
    """Tell whether a battery could be of this cell's kind and size."""
    circuit, priors, capacity_ah = terms.dynamics.circuit, terms.dynamics.priors, battery.capacity_ah.value
    return all_of(
        between(capacity_ah / circuit.capacity_ah, priors.least_capacity, priors.most_capacity),
        ca.fabs(battery.offset_a.value) <= priors.most_offset * ca.fmax(circuit.capacity_ah, capacity_ah),
        *(ca.fabs(battery.ocv_v[i].value / circuit.ocv_v(OCV_SOCS[i]) - 1) < OTHER_OCV_SHARE for i in COMPARED_POINTS),
    )


def restored_belief(terms: PhysicalTerms, battery: Battery, own: Belief, is_same_model: Flag) -> Belief:
    """Return the belief nearest to a battery; or in the model that described it, its `own`, which a fit would blur."""
    dynamics, belief = terms.dynamics, select(is_same_model, own, _fitted(terms, battery))
    soc = clip(battery.soc.value, *dynamics.bounds["soc"])
    mean = dynamics.with_state(belief.mean, replace(dynamics.state(belief.mean), soc=soc))
    return Belief(mean=mean, variance=ca.fmax(belief.variance, LEAST_VARIANCE * terms.first_variance), lost=False)


def _fitted(terms: PhysicalTerms, battery: Battery) -> Belief:
    dynamics, circuit = terms.dynamics, terms.dynamics.circuit
    mean, variance = ca.SX(terms.filed), ca.SX(terms.first_variance)
    if terms.health:
        mean, variance = _with_health(terms, terms.health, battery)
    elif (slopes := terms.slopes_at_file(dynamics.condition(terms.x).cubics)).any():
        fast, slow, _, _ = _resistance_factors(terms, battery, mean, slow_index=1)
        change = dynamics.nominal * (ca.kron(stacked(fast, slow, 1 / slow), ca.DM.ones(4)) - 1)  # R1 C1 stays
        mean += ca.sparsify(ca.DM(np.linalg.pinv(slopes).round(12))) @ change

    temperature_c, is_read, side = battery.temperature_c.value, battery.temperature_c.learned > 0, battery.hysteresis
    idle = CellInput.of(terms.idle_input(temperature_c, is_read))
    states = circuit.values(circuit.at_rest(battery.soc.value, idle, select(is_read, temperature_c, nan)))
    states |= {name: battery.overpotential_v.value * each for name, each in _lags_per_volt(terms).items()}
    variances = circuit.values(dynamics.state(variance)) | {"soc": battery.soc.std**2}
    if "hysteresis" in states:
        states["hysteresis"] = _blend(states["hysteresis"], side.value, side.learned)
        variances["hysteresis"] = _blend(variances["hysteresis"], side.std**2, side.learned)
    mean = dynamics.with_state(mean, circuit.state(states))
    return Belief(mean=mean, variance=dynamics.with_state(variance, circuit.state(variances)), lost=False)


def _lags_per_volt(terms: PhysicalTerms) -> dict[str, float]:
    """Share a drop among the states that lag the load, as the longest pulse would have."""
    dynamics, circuit, u = terms.dynamics, terms.dynamics.circuit, probe(terms.dynamics)
    loaded = circuit.loaded(circuit.at_rest(STATED_SOC, u), u, PULSES_S[-1], circuit.nominal)
    x = dynamics.constants.evaluate(dynamics.with_state(ca.SX(terms.filed), loaded))
    drop_v = float(terms.lag_slopes_v @ x)
    return {name: float(x[dynamics.variables.index(name)]) / drop_v for name in circuit.lagging_states}


def _with_health(terms: PhysicalTerms, model: HealthDynamics, battery: Battery) -> tuple[PerVariable, PerVariable]:
    """Return a mean and a variance. Age comes first, then the variations, and then the resistances that those leave."""
    layout, priors, capacity_ah = model.layout, model.priors, model.circuit.capacity_ah
    filed, first = layout.unpack(ca.SX(terms.filed)), layout.unpack(ca.SX(terms.first_variance))
    known = {
        "cold_factor": _as_logarithm(battery.cold_factor, 1),
        "capacity": _as_logarithm(battery.capacity_ah, capacity_ah),
        "offset": _as_share(battery.offset_a, 0, capacity_ah),
    }
    health = replace(filed.health, **{name: each.learned * each.value for name, each in known.items()})
    health = replace(health, offset=clip(health.offset, -priors.most_offset, priors.most_offset))
    variances = {name: _blend(getattr(first.health, name), each.std**2, each.learned) for name, each in known.items()}
    losses = (battery.cathode_loss, battery.anode_loss) if model.ocv_ages else ()
    aged = [_as_share(each, priors.material_share, priors.material_spread) for each in losses]
    loss_weights = tuple(each.learned * each.value for each in aged)
    x = replace(filed, health=health, weights=filed.weights[: model.constant_count] + loss_weights)

    weights, weight_variances = _weights(terms, battery, layout.pack(x)) if model.constant_count else ((), ())
    x = replace(x, weights=weights + loss_weights)
    weight_variances += tuple(_blend(1, each.std**2, each.learned) for each in aged)

    fast, slow, early, late = _resistance_factors(terms, battery, layout.pack(x), slow_index=model.circuit.pair_count)
    # The slow pair is only a part of the later resistance, and so less well known than that.
    slow_share = terms.pulse_ohm[-1, -1] / terms.pulse_ohm[-1].sum()
    slow_variance = ca.fmin(late.std**2 / slow_share**2, ca.fmax(first.health.slow, late.std**2))
    variances["ohmic"] = _blend(first.health.ohmic, early.std**2, early.learned)
    variances["slow"] = _blend(first.health.slow, slow_variance, late.learned)
    mean = layout.pack(replace(x, health=replace(health, ohmic=ca.log(fast), slow=ca.log(slow))))
    return mean, layout.pack(replace(first, weights=weight_variances, health=Health(**variances)))


def _weights(terms: PhysicalTerms, battery: Battery, x: PerVariable) -> tuple[tuple[Scalar, ...], tuple[Scalar, ...]]:
    """Fit the variations to the learned shapes, by least squares with their prior. Also return their variances."""
    dynamics, count, points = terms.dynamics, terms.dynamics.constant_count, len(OCV_SOCS)
    at_once, after_pulse, _ = battery.resistances_ohm
    split = _as_logarithm(at_once, after_pulse.value)
    target = mapped(stacked, *battery.ocv_v, battery.half_width_v, _as_logarithm(battery.knee_factor, 1), split)

    def shapes(x: PerVariable) -> Vector:
        """With R0's share in a pulse, which nothing but the variations can set."""
        ohms = ca.DM(terms.pulse_ohm) @ terms.resistance_factors(x)
        return stacked(terms.shapes(dynamics.condition(x)), ca.log(ohms[0] / ohms[1]))

    slopes = terms.slopes_at_file(shapes(terms.x))[:, :count]
    weighed = slopes.T / np.array([SHAPE_ERROR_V] * (points + 1) + [KNEE_ERROR, SPLIT_ERROR]) ** 2
    gain = np.linalg.solve(weighed @ slopes + np.eye(count), weighed).round(9)
    filed_std = np.linalg.norm(slopes, axis=1)

    # An OCV that is less well known than this file's own moves it only in proportion.
    learned_variance = sum(each.std**2 for each in battery.ocv_v) + LEAST_VARIANCE
    trust = ca.fmin(np.sum(filed_std[:points] ** 2) / learned_variance, 1)
    misses = target.learned * (target.value - shapes(x))
    most = MOST_FITTED_WEIGHT * MOST_WEIGHT
    by_ocv = ca.sparsify(ca.DM(gain[:, :points])) @ misses[:points]
    # So does one that these variations cannot shape: driven to their limits, they would only bend the resistances.
    unshaped_v = misses[:points] - ca.DM(slopes[:points]) @ clip(by_ocv, -most, most)
    trust *= SHAPE_ERROR_V**2 / ca.fmax(ca.sumsqr(unshaped_v) / points, SHAPE_ERROR_V**2)
    weights = trust * by_ocv + ca.sparsify(ca.DM(gain[:, points:])) @ misses[points:]
    variables = MOST_WEIGHT * ca.atanh(clip(weights, -most, most) / MOST_WEIGHT)
    # The points' errors are alike, so they add up as they are, and not by their squares.
    stds = ca.sparsify(ca.DM(np.abs(gain))) @ _blend(ca.DM(filed_std), target.std, target.learned)
    variances = ca.fmin(stds**2 + 1 - np.diag(gain @ slopes), 1)
    return tuple(ca.vertsplit(variables)), tuple(ca.vertsplit(variances))


def _resistance_factors(
    terms: PhysicalTerms, battery: Battery, x: PerVariable, slow_index: int
) -> tuple[Scalar, Scalar, Known, Known]:
    """Return the factors that `x` lacks to match two pulses, and by what logarithms it had missed those.

    The slow one is on the pair of that index, and the fast one on R0 and the pairs before it.
    """
    priors, ohms = terms.dynamics.priors, terms.pulse_ohm
    # Fits of one battery differ in where R0 ends and their first pair begins, so the first pulse is a last resort.
    shares = ohms[:, slow_index] / ohms[:, : slow_index + 1].sum(axis=1)

    def pulse(row: int) -> tuple[Known, Scalar, Scalar, Scalar]:
        parts_ohm = ca.DM(ohms[row]) * terms.resistance_factors(x)
        miss = _as_logarithm(battery.resistances_ohm[row], ca.sum1(parts_ohm))
        lacking_ohm = ca.sum1(parts_ohm) * (ca.exp(miss.learned * miss.value) - 1)
        return miss, ca.sum1(parts_ohm[:slow_index]), parts_ohm[slow_index], lacking_ohm

    early, early_fast, early_slow, early_lack = pulse(1 if shares[2] - shares[1] > LEAST_SEPARATION else 0)
    late, late_fast, late_slow, late_lack = pulse(2)
    slow = 1 + (early_fast * late_lack - late_fast * early_lack) / (early_fast * late_slow - late_fast * early_slow)
    whole = ca.exp(late.learned * late.value)
    bounds = PLAUSIBLE_MARGIN * priors.least_resistance, priors.most_resistance / PLAUSIBLE_MARGIN
    slow = clip(clip(slow, whole / MOST_SLOW_RATIO, whole * MOST_SLOW_RATIO), *bounds)
    return clip(1 + (early_lack - early_slow * (slow - 1)) / early_fast, *bounds), slow, early, late


def _blend(filed: Scalar, found: Scalar, learned: Scalar) -> Scalar:
    return filed + learned * (found - filed)


def _as_logarithm(known: Known, unit: Scalar) -> Known:
    return Known(value=ca.log(known.value / unit), std=known.std / known.value, learned=known.learned)


def _as_share(known: Known, origin: Scalar, unit: Scalar) -> Known:
    return Known(value=(known.value - origin) / unit, std=known.std / unit, learned=known.learned)
