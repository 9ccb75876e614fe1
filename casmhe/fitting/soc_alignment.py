"""Place stretches of logs on one scale of SOC, together with a rough circuit that explains their voltage.

    soc       = level of the stretch - charge counted since the log's start + offset * hours + gain * charge put in
    voltage_v = ocv(soc) + width(soc) * hysteresis - sum of resistance(soc) * lagged load

If a gap was a rest, the stretches on both sides have the same level. A jump between them costs the same whatever its
size, so one is kept only where the voltage or a full charge calls for it. Costs are in squared standard deviations.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from casmhe.fitting.bsplines import CURVE, OCV, WIDTH, Basis
from casmhe.fitting.segments import Looks
from casmhe.graph.expressions import Array

INVERSE = Basis(np.linspace(0, 1, 13), 1)
PIN_SOC = 0.005  # how well two full charges agree
JUMP_COST = 16  # four standard deviations, since the looks on a knee are less independent than they count
# Jumps are free at first and then ever dearer for their size, so that the search does not stick in the first guess.
JUMP_SOCS = (0.3, 0.3, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.035, 0.025, 0.02, 0.015, 0.01)
MOST_STEPS, LONGEST_STEP_SOC, SETTLED_SOC = 30, 0.1, 5e-4
SPAN_SOC = 0.003  # how strictly the SOC keeps within its widest span
KNEE_SHIFT_SOC = 0.01  # a knee moves by so much with the load, so that steepness is less use than it seems
LEAST_ERROR, LEAST_SLOPE = 0.0005, 0.01  # shares of the voltage: of a look, and of the OCV per unit of SOC
# The priors of the circuit, as shares of the voltage: a bend of the OCV, a drop at 1C, and a step along one.
BEND, DROP, DROP_STEP = 0.01, 0.01, 0.004


@dataclass(frozen=True)
class Sketch:
    unknowns: Array  # in the order of `Looks`
    error: float  # the standard deviation of a calm look, as a share of the voltage


def draw(looks: Looks, *, start: Array | None = None, widest_soc: float = np.inf) -> Sketch:
    """By Gauss-Newton, from `start` or a first guess. The SOC spans `widest_soc` at most, and reaches no higher."""
    x = _first_guess(looks) if start is None else start
    trust, slope, error = np.ones(len(looks.worth)), np.zeros(len(looks.worth)), 0.005
    last, damping = np.zeros_like(x), np.ones_like(x)
    penalty, target = _circuit_prior(looks)
    schedule = JUMP_SOCS if len(looks.ties) else JUMP_SOCS[-2:]
    for count in range(MOST_STEPS):
        soc = looks.moves @ x - looks.drawn
        place = _share(soc)  # the curves span whatever the looks cover, since the scale may have no zero yet
        design = _design(looks, place)
        knee = KNEE_SHIFT_SOC * np.maximum(slope - 2 * np.median(slope), 0)
        roughness = np.hypot(looks.roughness, knee / error)
        weight = looks.worth * trust / (error * roughness) ** 2
        weighted = weight[:, None] * design
        gram = design.T @ weighted + penalty.T @ penalty
        circuit = np.linalg.solve(gram, weighted.T @ looks.voltage + penalty.T @ target)
        misses = looks.voltage - design @ circuit
        calm_misses = misses / roughness
        error = max(float(np.sqrt(np.average(calm_misses**2, weights=looks.worth * trust))), LEAST_ERROR)
        trust = 1 / (1 + (calm_misses / (3 * error)) ** 2)

        # A step of the unknowns, given that the circuit will follow it.
        ocv = OCV.curve(circuit[: OCV.size])
        below, above = np.clip(place - 0.01, 0, 1), np.clip(place + 0.01, 0, 1)
        slope = np.maximum((ocv(above) - ocv(below)) / (above - below) / max(np.ptp(soc), 1e-6), LEAST_SLOPE)
        ends = looks.moves[[soc.argmax(), soc.argmin()]]
        stretching = sparse.csr_array(np.column_stack([place, 1 - place])) @ ends  # the curves move with their ends
        effect = (looks.moves - stretching).multiply(slope[:, None]).tocsr()
        shared = effect.T @ weighted
        seen = (effect.T @ effect.multiply(weight[:, None])).toarray() - shared @ np.linalg.solve(gram, shared.T)
        believed, pull = _beliefs(looks, x, schedule[min(count, len(schedule) - 1)])
        top, bottom = ends.toarray() / SPAN_SOC
        for raises, extent in ((top - bottom, np.ptp(soc)), (top, soc.max() if looks.pins.size else 0)):
            if extent > widest_soc:
                believed, pull = believed + np.outer(raises, raises), pull - raises * (extent - widest_soc) / SPAN_SOC
        step = np.linalg.solve(seen + believed, effect.T @ (weight * misses) + pull)
        damping = np.where(step * last < 0, damping / 2, np.minimum(1.5 * damping, 1))
        last, moved = step, np.abs(looks.moves @ (damping * step)).max()
        x = x + damping * step * LONGEST_STEP_SOC / max(moved, LONGEST_STEP_SOC)
        if count >= len(schedule) and np.ptp(looks.moves @ (damping * step)) < SETTLED_SOC:
            break
    return Sketch(x, error)


def _beliefs(looks: Looks, x: Array, jump_soc: float) -> tuple[Array, Array]:
    """The normal equations of a step, from all but the voltage. A jump's cost is Geman and McClure's."""
    weight = JUMP_COST * jump_soc**2 / ((looks.ties @ x) ** 2 + jump_soc**2) ** 2
    gram = looks.pins.T @ looks.pins / PIN_SOC**2 + looks.ties.T @ (weight[:, None] * looks.ties)
    gram += np.diag(looks.spread**-2)
    return gram, looks.pins.T @ looks.pinned / PIN_SOC**2 - gram @ x


def _first_guess(looks: Looks) -> Array:
    """With the SOC as a function of the voltage, and not the reverse, the problem is linear and needs no guess."""
    believed, pull = _beliefs(looks, np.zeros(len(looks.spread)), 1.0)
    rested = looks.voltage + looks.loads.sum(axis=1) * DROP / 2
    rank = _share(np.argsort(np.argsort(rested)).astype(float))  # puts knots on a plateau too
    rest = np.column_stack([INVERSE((rank + _share(rested)) / 2), looks.loads, looks.hysteresis])
    design = sparse.hstack([looks.moves, sparse.csr_array(rest)], format="csr")
    weight = looks.worth / (0.03 * looks.roughness) ** 2
    gram = (design.T @ design.multiply(weight[:, None])).toarray()
    gram += block_diag(believed, 1e-3 * np.eye(INVERSE.size), 100 * np.eye(rest.shape[1] - INVERSE.size))
    moment = design.T @ (weight * looks.drawn) + np.pad(pull, (0, rest.shape[1]))
    return np.asarray(np.linalg.solve(gram, moment)[: len(pull)])


def _design(looks: Looks, place: Array) -> Array:
    along = CURVE(place)
    drops = [-along * load[:, None] for load in looks.loads.T]
    hysteresis, cold = WIDTH(place) * looks.hysteresis[:, None], looks.loads * looks.cold[:, None]
    return np.hstack([OCV(place), *drops, hysteresis, cold])


def _circuit_prior(looks: Looks) -> tuple[Array, Array]:
    """Rows and their targets, in standard deviations."""
    widths, count = np.diff(OCV.sites)[:, None], looks.loads.shape[1]
    bends = np.diff(np.diff(np.eye(OCV.size), axis=0) / widths, axis=0) * widths[1:] / BEND
    drop, width = (
        np.vstack([np.diff(eye, axis=0) / DROP_STEP, eye[len(eye) // 2] / DROP])
        for eye in (np.eye(CURVE.size), np.eye(WIDTH.size))
    )
    penalty = block_diag(bends, *[drop] * count, width, np.eye(count) / DROP)
    usual = np.r_[np.zeros(OCV.size), np.full(count * CURVE.size, DROP / 2), np.zeros(WIDTH.size + count)]
    return penalty, penalty @ usual


def _share(values: Array) -> Array:
    return np.asarray((values - values.min()) / max(np.ptp(values), 1e-9))
