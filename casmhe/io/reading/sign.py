"""Which way the current counts. Getting it wrong is silent, so the choice is always stated."""

import warnings

import numpy as np

from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.expressions import Array

SIGNS = {"discharge-positive": 1, "charge-positive": -1}
FLAG = "--current-sign discharge-positive or charge-positive"
WORDS = {sign: name.replace("-", " is ") for name, sign in SIGNS.items()}


def declared(given: str | None, maker: str | None) -> tuple[int, str]:
    """+1 if discharge is positive, -1 if charge is, 0 if nothing says; and who says so."""
    if given:
        return SIGNS[given], "as given"
    return (1, "as in every clean log") if maker == "casmhe" else (-1, f"as {maker} writes it") if maker else (0, "")


def settle(block: dict[str, Array], given: str | None, maker: str | None) -> tuple[Array | int, str]:
    """The factor that makes discharge positive, and a sentence on why."""
    current_a, state = block["current"], block.get("state")
    magnitudes = not np.any(current_a < -0.01 * np.nanmax(np.abs(current_a), initial=0))
    if state is not None and magnitudes and maker != "casmhe" and np.any((state > 0) & (current_a > 0)):
        return np.where(state < 0, -1.0, 1.0), "the current is a magnitude, and its direction is from the state column"
    sign, reason = declared(given, maker)
    seen, mixed = _from_voltage(block["time"], current_a, block["voltage"])
    if mixed:
        message = "the current is never negative, yet the cell both charges and discharges"
        if not sign:
            raise InputError(f"{message}; name the column of charge and discharge with --state-column, or give {FLAG}")
        warnings.warn(f"{message}; if it is a magnitude, give --state-column", CasmheWarning, stacklevel=2)
    elif sign and seen == -sign:
        message = f"taking it that {WORDS[sign]}, {reason}, but the voltage says that {WORDS[seen]}"
        warnings.warn(f"{message}; check it, and give {FLAG}", CasmheWarning, stacklevel=2)
    if sign:
        return sign, f"{WORDS[sign]}, {reason}"
    if seen:
        return seen, f"{WORDS[seen]}, from how the voltage answers the current"
    if not np.any(np.abs(current_a) > 0):
        return 1, "no current flows, so its sign does not matter"
    raise InputError(f"the sign of the current cannot be told from the data; give {FLAG}")


def _from_voltage(time_s: Array, current_a: Array, voltage_v: Array) -> tuple[int, bool]:
    """The sign that the data shows, or 0; and whether clear steps of current disagree among themselves."""
    known = np.isfinite(current_a) & np.isfinite(voltage_v)
    time_s, current_a, voltage_v = time_s[known], current_a[known], voltage_v[known]
    if known.sum() < 3 or not current_a.any():
        return 0, False
    di, dv = np.diff(current_a), np.diff(voltage_v)
    steps = np.abs(di) > 0.1 * np.percentile(np.abs(current_a[current_a != 0]), 90)
    if steps.any():
        # Discharge pulls the voltage down at once.
        slope = di[steps] @ dv[steps] / (di[steps] @ di[steps])
        noise_v = 1.5 * np.median(np.abs(dv - slope * di)) + 1e-5
        votes = np.sign(di * dv)[steps & (np.abs(dv) > 6 * noise_v)]
        mixed = min((votes > 0).sum(), (votes < 0).sum()) >= max(2, 0.04 * len(votes))
        mixed &= np.all(current_a > -0.01 * np.abs(current_a).max())  # only a magnitude can hide a change of direction
        if mixed or abs(slope) * np.linalg.norm(di[steps]) > 5 * noise_v:
            return (0 if mixed else -int(np.sign(slope))), bool(mixed)
    charge = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]).clip(0))
    if np.ptp(voltage_v) > 0.02 and np.ptp(charge) > 0 and abs(fit := np.corrcoef(charge, voltage_v)[0, 1]) > 0.6:
        return (-int(np.sign(fit)) if len(charge) > 10 or abs(fit) > 0.95 else 0), False
    return 0, False
