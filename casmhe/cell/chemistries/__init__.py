"""The chemistries. Each is a prior: what its makes have in common, and how far they differ."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from casmhe.cell.elements.base import Element
from casmhe.cell.elements.depletion import Depletion
from casmhe.cell.elements.gassing import Gassing
from casmhe.cell.elements.rc_pair import TYPICAL_PAIR_K
from casmhe.errors import check_choice
from casmhe.graph.expressions import Array

RISE, RISE_SOC = 7.0, 0.07  # at empty a pair's resistance is so much higher, and that fades over so much SOC


@dataclass(frozen=True, kw_only=True)
class Chemistry:
    """Figures of one cell. A drop is the voltage across a resistance at 1C and 25 C, so it suits any capacity."""

    families: tuple[str, ...]  # whose makes in makes.json give the OCV
    relatives: tuple[str, ...] = ()  # whose makes also show how far an OCV may differ
    # The usual limits, and the highest to which any make is charged.
    min_voltage_v: float
    max_voltage_v: float
    highest_v: float
    knee_v: float  # below which the OCV falls away to empty
    settles_v: float = 0.02  # how far below its charger's voltage a full cell rests
    least_full_v: float = inf  # a cell that rests above this is full or nearly; without it, only a knee shows full
    # Standard deviations of a make's OCV, beyond what those on file show: up or down, and along the SOC.
    level_v: float = 0.005
    shift_soc: float = 0.035
    shapes: int = 3  # how many of the ways in which the OCV differs are learned
    half_width_v: float = 0.0  # of the hysteresis, for a make that has none on file
    ohmic_drop_v: float = 0.08
    pairs: tuple[tuple[float, float], ...] = ((0.038, 15.0), (0.038, 120.0))  # each one's drop and time constant in s
    slow_v: float = 0.006  # the error of so plain a circuit, that lasts
    block: int = 1  # the cells in series of a 12 V battery, where such are usual
    block_odds: float = 1.0  # that a larger battery has a multiple of those, against any one other count
    has_graphite: bool = False  # as its anode, so that it is known how age reshapes the OCV
    elements: tuple[Element, ...] = ()  # further terms of the model

    @property
    def drop_v(self) -> float:
        """The whole drop across the resistances, under a lasting 1C."""
        return self.ohmic_drop_v + sum(drop_v for drop_v, _ in self.pairs)

    @property
    def has_top_knee(self) -> bool:
        return self.least_full_v == inf

    @property
    def gasses(self) -> bool:
        return any(isinstance(each, Gassing) for each in self.elements)

    @property
    def depletion(self) -> Depletion | None:
        return next((each for each in self.elements if isinstance(each, Depletion)), None)


LAYERED = ("nmc", "nca", "lco")
_LI_ION = Chemistry(
    families=(*LAYERED, "lmo"),
    min_voltage_v=2.7,
    max_voltage_v=4.2,
    highest_v=4.45,
    knee_v=3.45,
    least_full_v=4.12,
    half_width_v=0.009,
    has_graphite=True,
)
CHEMISTRIES = {
    "nmc": replace(_LI_ION, families=("nmc", "nca"), relatives=LAYERED),  # NMC that is rich in nickel is much like NCA
    "nca": replace(_LI_ION, families=("nca",), relatives=LAYERED, min_voltage_v=2.5),
    "lco": replace(_LI_ION, families=("lco",), relatives=LAYERED, min_voltage_v=3.0),
    "li-ion": _LI_ION,
    "lfp": Chemistry(
        families=("lfp",),
        min_voltage_v=2.5,
        max_voltage_v=3.65,
        highest_v=3.65,
        knee_v=3.0,
        settles_v=0.1,
        level_v=0.008,
        shift_soc=0.02,
        shapes=2,
        half_width_v=0.028,
        ohmic_drop_v=0.09,
        slow_v=0.012,
        block=4,
        block_odds=5,
        has_graphite=True,
    ),
    "lto": Chemistry(
        families=("lto",),
        min_voltage_v=1.8,
        max_voltage_v=2.75,
        highest_v=2.85,
        knee_v=2.1,
        least_full_v=2.6,
        level_v=0.04,
        shift_soc=0.06,
        ohmic_drop_v=0.04,
        pairs=((0.015, 15.0), (0.015, 120.0)),
    ),
    "sodium-ion": Chemistry(
        families=("sodium-ion",),
        min_voltage_v=1.5,
        max_voltage_v=4.0,
        highest_v=4.3,
        knee_v=2.4,
        least_full_v=3.9,
        level_v=0.02,
        shift_soc=0.05,
        half_width_v=0.015,
        ohmic_drop_v=0.12,
    ),
    "lead-acid": Chemistry(
        families=("lead-acid",),
        min_voltage_v=1.75,
        max_voltage_v=2.4,
        highest_v=2.45,
        knee_v=1.85,
        least_full_v=2.11,
        level_v=0.01,
        shift_soc=0.02,
        ohmic_drop_v=0.12,
        slow_v=0.015,
        pairs=((0.06, 30.0),),
        block=6,
        block_odds=1000,
        elements=(Depletion(gain_h=0.4, tau_s=1800, activation_k=TYPICAL_PAIR_K), Gassing()),
    ),
}


def chemistry_named(name: object) -> Chemistry:
    check_choice("chemistry", name, list(CHEMISTRIES))
    return CHEMISTRIES[str(name)]


def rise_towards_empty(soc: Array) -> Array:
    """Return the usual shape of a resistance."""
    return np.asarray(1 + RISE * np.exp(-soc / RISE_SOC))
