"""From the makes on file to a chemistry's OCV between two voltages: its mean, and its covariance over the SOC."""

import json
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from casmhe.cell.chemistries import Chemistry
from casmhe.graph.expressions import Array

SOC = np.r_[0, 0.01, 0.02, 0.035, 0.05, 0.075, np.linspace(0.1, 0.9, 17).round(2), 0.94, 0.97, 0.985, 0.993, 1]
KNEE_SOC, KNEE_V = 0.06, 1.0  # where a make's table ends early, its OCV falls so far within so little SOC
LEVEL_SOC, SHIFT_SOC = 0.5, 0.25  # over which a departure of level, and one along the SOC, stays alike


@dataclass(frozen=True, eq=False)
class OcvPrior:
    """Each array runs over `SOC`."""

    mean_v: Array
    covariance_v2: Array
    half_width_v: Array | None  # of the hysteresis

    def at(self, soc: Array) -> tuple[Array, Array]:
        """Return the mean and covariance at some SOCs, or at each row of them. Past the ends, they go straight on."""
        piece = np.clip(np.searchsorted(SOC, soc) - 1, 0, len(SOC) - 2)
        along, eye = ((soc - SOC[piece]) / np.diff(SOC)[piece])[..., None], np.eye(len(SOC))
        weights = (1 - along) * eye[piece] + along * eye[piece + 1]
        return weights @ self.mean_v, weights @ self.covariance_v2 @ np.swapaxes(weights, -1, -2)


def ocv_prior(chemistry: Chemistry, min_voltage_v: float, max_voltage_v: float) -> OcvPrior:
    empty_v = max(
        min_voltage_v, (min_voltage_v + chemistry.knee_v) / 2
    )  # unloaded, it climbs half way back up the knee
    own = [_cut(make, chemistry, empty_v, max_voltage_v) for make in _makes(chemistry.families)]
    relatives = [_cut(make, chemistry, empty_v, max_voltage_v) for make in _makes(chemistry.relatives)]
    mean_v = np.mean([ocv_v for ocv_v, _ in own], axis=0)
    samples = [np.cov([ocv_v for ocv_v, _ in makes], rowvar=False) for makes in (own, relatives) if len(makes) > 1]
    covariance_v2 = _unseen_covariance(chemistry, mean_v) + (np.mean(samples, axis=0) if samples else 0)
    widths_v = [width_v for _, width_v in own if width_v is not None]
    return OcvPrior(mean_v, covariance_v2, np.mean(widths_v, axis=0) if widths_v else None)


@cache
def usual_ocv_prior(chemistry: Chemistry) -> OcvPrior:
    return ocv_prior(chemistry, chemistry.min_voltage_v, chemistry.max_voltage_v)


def usual_ocv_v(chemistry: Chemistry, soc: float) -> float:
    return float(np.interp(soc, SOC, usual_ocv_prior(chemistry).mean_v))


def _unseen_covariance(chemistry: Chemistry, mean_v: Array) -> Array:
    """Allow for what so few makes cannot show. Empty and full are set by voltage, so the shift ends at both."""
    distance = SOC[:, None] - SOC
    shifted_v = chemistry.shift_soc * np.gradient(mean_v, SOC) * np.sqrt(4 * SOC * (1 - SOC))
    level = chemistry.level_v**2 * np.exp(-((distance / LEVEL_SOC) ** 2) / 2)
    return np.asarray(level + np.outer(shifted_v, shifted_v) * np.exp(-((distance / SHIFT_SOC) ** 2) / 2))


def _cut(
    make: dict[str, list[float]], chemistry: Chemistry, empty_v: float, max_voltage_v: float
) -> tuple[Array, Array | None]:
    """Return a make's OCV and hysteresis, with the SOC stretched to run between those voltages."""
    soc, ocv_v = np.array(_file()["soc"]), np.maximum.accumulate(make["ocv_v"])
    full_v = max_voltage_v - chemistry.settles_v
    if chemistry.gasses:  # any charger's voltage fills it, and the rest goes to gas
        full_v = min(full_v, ocv_v[-1])
    top_slope_v = np.diff(ocv_v)[-2:].max() / (soc[-1] - soc[-2])
    longer_soc, longer_v = np.r_[-KNEE_SOC, soc, 2], np.r_[ocv_v[0] - KNEE_V, ocv_v, ocv_v[-1] + top_slope_v]
    lowest, highest = np.interp([empty_v, full_v], longer_v, longer_soc)
    points = lowest + (highest - lowest) * SOC
    width_v = make.get("half_width_v", chemistry.half_width_v and [chemistry.half_width_v] * len(soc))
    return np.interp(points, longer_soc, longer_v), np.interp(points, soc, width_v) if width_v else None


def _makes(families: tuple[str, ...]) -> list[dict[str, list[float]]]:
    return [make for make in _file()["makes"] if make["chemistry"] in families]


@cache
def _file() -> dict[str, Any]:
    content: dict[str, Any] = json.loads(resources.files(__package__).joinpath("makes.json").read_text("utf-8"))
    return content
