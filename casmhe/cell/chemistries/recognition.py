"""What a log's voltages say of a battery: its chemistry, and how many cells it has in series."""

from collections.abc import Sequence

import numpy as np

from casmhe.cell.chemistries import CHEMISTRIES, Chemistry
from casmhe.cell.chemistries.makes import SOC, usual_ocv_prior
from casmhe.graph.expressions import Array

DISTINCT = ("li-ion", "lfp", "lto", "sodium-ion", "lead-acid")  # the voltage does not tell NMC from NCA or LCO
EVEN_SOC = np.linspace(0, 1, 201)
LEAST_DENSITY = 0.02  # per volt: a reading that is less likely fits no cell
QUANTILES = np.array([0.05, 0.5, 0.95])
MOST_C_RATE = 2  # more than this may be the current of cells in parallel
CLEAR_ODDS = 10
FEW = 4  # any count up to this is usual


def voltage_density(chemistry: Chemistry, voltage_v: Array, c_rate: Array) -> Array:
    """Return how likely each reading is, per volt, of one cell that may be at any SOC."""
    prior = usual_ocv_prior(chemistry)
    ocv_v, std_v = (np.interp(EVEN_SOC, SOC, curve) for curve in (prior.mean_v, np.sqrt(np.diag(prior.covariance_v2))))
    # Some cells are charged further than usual, and one that gasses is often on float.
    beyond_v = np.linspace(ocv_v[-1], chemistry.highest_v, len(EVEN_SOC) // (2 if chemistry.gasses else 10))
    ocv_v, std_v = np.r_[ocv_v, beyond_v], np.r_[std_v, np.full(len(beyond_v), std_v[-1])]
    drop_v = chemistry.drop_v * c_rate[:, None]
    spread_v = np.sqrt(std_v**2 + chemistry.half_width_v**2 + (drop_v / 2) ** 2)
    distance = (voltage_v[:, None] + drop_v - ocv_v) / spread_v
    return np.asarray(np.mean(np.exp(-(distance**2) / 2) / spread_v, axis=1) / np.sqrt(2 * np.pi))


def likeliest_chemistry(voltage_v: Array, c_rate: Array, names: Sequence[str] = DISTINCT) -> str | None:
    """Name the chemistry that best explains readings at even steps of charge; None if they are of none's one cell."""
    densities = {name: voltage_density(CHEMISTRIES[name], voltage_v, c_rate) for name in names}
    fits = {name: np.mean(np.log(density + LEAST_DENSITY / 2)) for name, density in densities.items()}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] > np.log(5 * LEAST_DENSITY) else None


def counts_in_series(chemistry: Chemistry, voltage_v: Array, c_rate: Array, most: int) -> list[int]:
    """List the counts of cells that could well give a pack's low, usual and high voltages, the likeliest first."""
    rows = np.argsort(voltage_v)[np.round(QUANTILES * (len(voltage_v) - 1)).astype(int)]
    voltage_v, c_rate = voltage_v[rows], np.clip(np.nan_to_num(c_rate[rows]), -MOST_C_RATE, MOST_C_RATE)
    fewest, highest = (
        int(voltage_v[1] / (1.1 * chemistry.highest_v)),
        int(voltage_v[1] / (0.8 * chemistry.min_voltage_v)),
    )
    fits = {}
    for count in range(max(fewest, 1), min(highest, most) + 1):
        density = voltage_density(chemistry, voltage_v / count, c_rate)
        is_usual = count <= FEW or not count % chemistry.block
        if density.min() > LEAST_DENSITY / 10:
            fits[count] = np.log(density).mean() + is_usual * np.log(chemistry.block_odds)
    likeliest_first = sorted(fits, key=fits.__getitem__, reverse=True)
    return [count for count in likeliest_first if fits[count] > max(fits.values()) - np.log(CLEAR_ODDS)]
