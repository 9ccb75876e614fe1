"""A cell file with what an estimator has learned of the battery, and with what is still open."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import exp
from operator import methodcaller

import casadi as ca
import numpy as np

from casmhe.cell.chemistries.makes import SOC
from casmhe.cell.curves import Curve, Spline, spline_through
from casmhe.cell.electrodes import Electrodes, Windows
from casmhe.cell.elements.base import changed
from casmhe.cell.elements.depletion import Depletion
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.parameters import Cell
from casmhe.cell.variations import KNEE_SOC, Variation, limited
from casmhe.graph.expressions import Array

LEARNED = ", and learned in service"
LEAST_SLOPE_V = 0.005  # per SOC: the OCV must rise everywhere


def learned_cell(cell: Cell, mean: Mapping[str, float], covariance: Array, windows: Windows | None) -> Cell:
    """Fold an estimate of `HealthDynamics` into the cell. Its variables are in their order, with the weights first."""
    count, std = len(cell.variations), dict(zip(mean, np.sqrt(np.diag(covariance)), strict=True))
    change = _blend(cell, np.array(limited(ca.DM(list(mean.values())[:count]))).ravel())
    logs = [mean["ohmic"]] * len(cell.pairs) + [mean["slow"]]  # unmeasured cold is left out, since it passes
    r0_factor, *pair_factors = (exp(each + change.resistance(index)) for index, each in enumerate(logs))
    root = np.linalg.cholesky(covariance[:count, :count] + 1e-12 * np.eye(count))
    resistance_share = min(cell.noise.resistance_share, _rounded(max(std["ohmic"], std["slow"])))
    cell, hysteresis = _aged(cell, windows), cell.hysteresis
    return replace(
        cell,
        capacity_ah=float(f"{cell.capacity_ah * exp(mean['capacity']):.5g}"),
        rated_ah=cell.rated_ah or cell.capacity_ah,
        ocv_v=_rising_sum(cell.ocv_v, change.ocv_v) if change.ocv_v else cell.ocv_v,
        r0_ohm=cell.r0_ohm.scaled(r0_factor),
        pairs=tuple(_pair(pair, factor, change.knee) for pair, factor in zip(cell.pairs, pair_factors, strict=True)),
        hysteresis=hysteresis
        and changed(hysteresis, half_width_v=hysteresis.half_width_v.scaled(exp(change.hysteresis))),
        elements=tuple(
            each.scaled(pair_factors[-1]) if isinstance(each, Depletion) else each for each in cell.elements
        ),
        variations=tuple(_blend(cell, weights) for weights in root.T),
        noise=replace(cell.noise, resistance_share=resistance_share, capacity_share=_rounded(std["capacity"])),
        source=cell.source.removesuffix(LEARNED) + LEARNED,
    )


def _aged(cell: Cell, windows: Windows | None) -> Cell:
    if not (cell.anode_v and windows) or windows.cathode == windows.anode == 1:
        return cell
    soc, electrodes = _knots(cell.ocv_v), Electrodes.of(cell.ocv_v, cell.anode_v)
    ocv_v, anode_v = _rising(soc, electrodes.ocv_v(soc, windows)), electrodes.anode_v(soc, windows)
    return replace(cell, ocv_v=ocv_v, anode_v=spline_through(soc, anode_v))


def _blend(cell: Cell, weights: Sequence[float] | Array) -> Variation:
    """Return the weighted sum of a cell's variations."""
    terms = [(weight, each) for weight, each in zip(weights, cell.variations, strict=True) if weight]

    def total(size: Callable[[Variation], float]) -> float:
        return _rounded(sum(weight * size(each) for weight, each in terms))

    curves_v = [weight * each.ocv_v(SOC) for weight, each in terms if each.ocv_v]
    r0, *pairs = (total(methodcaller("resistance", index)) for index in range(1 + len(cell.pairs)))
    return Variation(
        ocv_v=spline_through(SOC, np.sum(curves_v, axis=0)) if curves_v else None,
        r0=r0,
        pairs=tuple(pairs),
        knee=total(lambda each: each.knee),
        hysteresis=total(lambda each: each.hysteresis),
    )


def _rising_sum(ocv_v: Curve, change_v: Curve) -> Spline:
    soc = _knots(ocv_v)
    return _rising(soc, ocv_v(soc) + change_v(np.clip(soc, 0, 1)))


def _rising(soc: Array, ocv_v: Array) -> Spline:
    level_v = ocv_v - LEAST_SLOPE_V * soc
    return spline_through(soc, np.maximum.accumulate(level_v) + LEAST_SLOPE_V * soc)


def _pair(pair: Pair, factor: float, knee: float) -> Pair:
    """Scale a pair's resistance, and keep its time constant."""

    def scaled(curve: Curve, power: int) -> Curve:
        soc = _knots(curve)
        shaped = spline_through(soc, curve(soc) * np.exp(power * knee * np.exp(-soc / KNEE_SOC))) if knee else curve
        return shaped.scaled(factor**power)

    return changed(pair, r_ohm=scaled(pair.r_ohm, 1), c_f=pair.c_f and scaled(pair.c_f, -1))


def _knots(curve: Curve) -> Array:
    return np.array(curve.soc) if isinstance(curve, Spline) else SOC


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
