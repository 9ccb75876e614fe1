"""A cell from its label alone: the mean of its chemistry, with the ways in which it may differ from that."""

from dataclasses import replace
from math import isnan

import numpy as np

from casmhe.cell.chemistries import Chemistry, chemistry_named, rise_towards_empty
from casmhe.cell.chemistries.makes import SOC, ocv_prior
from casmhe.cell.curves import Curve, Polynomial, Spline, check_positive, spline_through
from casmhe.cell.elements.hysteresis import TYPICAL_RATE, Hysteresis
from casmhe.cell.elements.rc_pair import TYPICAL_PAIR_K, Pair
from casmhe.cell.elements.resistor import TYPICAL_OHMIC_K
from casmhe.cell.learned import LEARNED
from casmhe.cell.parameters import Cell, Noise
from casmhe.cell.variations import Variation, principal_directions
from casmhe.errors import InputError, check_number

# How far the cells of any chemistry lie from its mean circuit, and from their rating.
NOISE = Noise(
    voltage_v=0.002,
    load_share=0.15,
    step_share=0.2,
    resistance_share=0.4,
    charging_share=0.2,
    relaxation_share=0.45,
    capacity_share=0.08,
)
R0_SHARE, PAIRS_SHARE, KNEE_SHARE = 0.2, 0.55, 1.0
GASSING_SHARE = 0.5  # the `charging_share` of a cell whose charge makes gas
FLAT_V = 0.3  # per SOC: an error of the OCV counts as the SOC that it is worth, but on a plateau no more than here
UNLEARNED = 1.5  # on the shapes of the OCV that are not learned, for what the makes on file do not show
TOP_SOC = 0.1  # over which the slope is taken that goes on past full
SOURCE = "made from a label: "


def is_label(cell: Cell) -> bool:
    """Tell whether a cell is known by its label alone."""
    return bool(cell.chemistry) and cell.source.startswith(SOURCE) and not cell.source.endswith(LEARNED)


def label_cell(
    name: str, capacity_ah: float, min_voltage_v: float | None = None, max_voltage_v: float | None = None
) -> Cell:
    chemistry, capacity_ah = chemistry_named(name), check_number("capacity_ah", capacity_ah, required=True)
    check_positive(capacity_ah=capacity_ah)
    low_v, high_v = _limits(name, chemistry, min_voltage_v, max_voltage_v)
    prior = ocv_prior(chemistry, low_v, high_v)
    ocv_v, highest_soc = spline_through(SOC, prior.mean_v), 1.0
    if max_voltage_v is None and not chemistry.gasses:
        ocv_v, highest_soc = _past_full(ocv_v, chemistry)

    values, vectors = np.linalg.eigh(prior.covariance_v2)
    weights = np.sqrt(np.gradient(SOC)) / (np.gradient(prior.mean_v, SOC) + FLAT_V)
    shapes_v, _ = principal_directions(vectors * np.sqrt(np.abs(values)), weights)
    learned_v, unlearned_v = np.split(shapes_v, [chemistry.shapes])
    variations = [Variation(ocv_v=spline_through(SOC, shape_v.round(5))) for shape_v in learned_v]
    variations.append(Variation(r0=R0_SHARE, pairs=(PAIRS_SHARE,) * len(chemistry.pairs)))
    if not chemistry.depletion:
        variations.append(Variation(knee=KNEE_SHARE))

    hysteresis = None
    if prior.half_width_v is not None:
        hysteresis = Hysteresis(half_width_v=spline_through(SOC, prior.half_width_v), rate=TYPICAL_RATE, law="play")
    return Cell(
        capacity_ah=capacity_ah,
        ocv_v=ocv_v,
        ocv_std_v=spline_through(SOC, UNLEARNED * np.linalg.norm(unlearned_v, axis=0), digits=3),
        r0_ohm=Polynomial((chemistry.ohmic_drop_v / capacity_ah,)),
        r0_activation_k=TYPICAL_OHMIC_K,
        pairs=tuple(
            Pair(r_ohm=_resistance(chemistry, drop_v / capacity_ah), tau_s=tau_s, activation_k=TYPICAL_PAIR_K)
            for drop_v, tau_s in chemistry.pairs
        ),
        hysteresis=hysteresis,
        noise=replace(
            NOISE, slow_v=chemistry.slow_v, charging_share=GASSING_SHARE if chemistry.gasses else NOISE.charging_share
        ),
        source=f"{SOURCE}{name}, {capacity_ah:g} Ah, {low_v:g} to {high_v:g} V",
        elements=chemistry.elements,
        chemistry=name,
        rated_ah=capacity_ah,
        variations=tuple(variations),
        highest_soc=highest_soc,
    )


def _limits(
    name: str, chemistry: Chemistry, min_voltage_v: float | None, max_voltage_v: float | None
) -> tuple[float, float]:
    low_v, high_v = check_number("min_voltage_v", min_voltage_v), check_number("max_voltage_v", max_voltage_v)
    usual_low_v, usual_high_v = chemistry.min_voltage_v, chemistry.max_voltage_v
    low_v, high_v = usual_low_v if isnan(low_v) else low_v, usual_high_v if isnan(high_v) else high_v
    usual_v = ocv_prior(chemistry, usual_low_v, usual_high_v).mean_v
    lowest_soc, highest_soc = np.interp([low_v, high_v - chemistry.settles_v], usual_v, SOC)
    if not (low_v > usual_low_v / 2 and high_v < 1.1 * chemistry.highest_v and highest_soc - lowest_soc > 0.25):
        problem = f"{low_v:g} to {high_v:g} V are no limits of {name}, which has {usual_low_v:g} to {usual_high_v:g} V"
        raise InputError(f"{problem}; give those of one cell, in V")
    return low_v, high_v


def _past_full(ocv_v: Spline, chemistry: Chemistry) -> tuple[Spline, float]:
    """Carry an OCV on to the highest voltage of any make, and give the SOC there."""
    room_v, full_v = chemistry.highest_v - chemistry.max_voltage_v, ocv_v.value[-1]
    highest_soc = round(float(1 + room_v * TOP_SOC / (full_v - ocv_v(1 - TOP_SOC))), 2)
    if highest_soc == 1:
        return ocv_v, 1.0
    return spline_through([*ocv_v.soc, highest_soc], [*ocv_v.value, full_v + room_v]), highest_soc


def _resistance(chemistry: Chemistry, ohm: float) -> Curve:
    """Let a pair's resistance make the early knee of a loaded cell, unless an element does."""
    return Polynomial((ohm,)) if chemistry.depletion else spline_through(SOC, ohm * rise_towards_empty(SOC))
