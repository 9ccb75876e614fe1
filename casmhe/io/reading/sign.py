"""Settle the sign convention of the current. Getting it wrong is silent, so the choice is always stated."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Mask
from casmhe.io.reading import labels, magnitudes, response, vendors
from casmhe.io.reading.magnitudes import BothWays
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.table import NeedsAllRows
from casmhe.io.reading.vendors import Format

SIGNS = {"discharge-positive": 1, "charge-positive": -1}
FLAG = "--current-sign discharge-positive or charge-positive"
WORDS = {sign: name.replace("-", " is ") for name, sign in SIGNS.items()}
_DISCHARGING = re.compile(
    r"^d($|[-_ ])|dch|dis(?!abl|conn)|dsg|entlad|^ela|^rated$|^c[cpr]d$|decharg|descarg", re.IGNORECASE
)
_CHARGING = re.compile(r"^c($|[-_ ])|ch[ag]|^lad|regen|^ratec$|^c[cpv]c$|^carg", re.IGNORECASE)


@dataclass(frozen=True)
class Evidence:
    sign: int = 0  # 0 if nothing
    clear: bool = False  # enough to overrule a format
    mixed: bool = False  # clear steps of current disagree among themselves
    dissent: bool = False  # just one step disagrees, and the current may be a magnitude


@dataclass
class Directions:
    """The directions of a current that is logged as a magnitude, which the state column tells."""

    least_a: float  # that counts as a flow
    untold: int  # what the voltage says of the rows whose state, such as CV, tells no direction; 0 if nothing
    remarks: Remarks
    _last_state: float = 0
    _has_warned: bool = False

    def of(self, block: dict[str, Array]) -> Array:
        """Return the factors for the rows that follow those seen so far."""
        written = block["state"]
        # A step's last row may have a mark of its own.
        state = np.where(written, written, np.concatenate([[self._last_state], written[:-1]]))
        untold = (state == 0) & (block["current"] > self.least_a)
        if untold.any() and not self.untold and not self._has_warned:
            said = f"line {block['line'][untold][0]}: current flows, but the state tells no direction"
            self.remarks.warn(f"{said}; such rows count as discharge")
            self._has_warned = True
        self._last_state = written[-1]
        return np.where(state, state, np.where(untold, self.untold or 1, 1))


Factor: TypeAlias = int | Directions | BothWays  # makes discharge positive


@lru_cache(maxsize=1000)
def direction(state: str) -> int:
    """Return +1 for a word that means discharge, -1 for charge, or else 0."""
    plain = labels.in_english(state).encode("ascii", "ignore").decode()
    return 1 if _DISCHARGING.search(plain) else -1 if _CHARGING.search(plain) else 0


def name_of(factor: Factor) -> str | None:
    """Name the convention that a factor stands for. Where a state marks the discharges, the rest is charge."""
    return None if isinstance(factor, BothWays) else "discharge-positive" if factor == 1 else "charge-positive"


def declared(given: str | None, maker: Format) -> tuple[int, str]:
    """Return +1 if discharge is positive, -1 if charge is, 0 if nothing says; and who says so."""
    if given:
        return SIGNS[given], "as given"
    if maker is vendors.CLEAN_IN_CAPITALS:
        return maker.sign, "guessed from labels like a clean log's"
    return maker.sign, "as in every clean log" if maker is vendors.CLEAN else f"as {maker.name} writes it"


def settle(
    block: dict[str, Array], given: str | None, maker: Format, remarks: Remarks, *, may_overrule: bool = True
) -> tuple[Factor, str]:
    """Return the factor that makes discharge positive, and a sentence on why."""
    current_a, state = block["current"], block.get("state")
    if "charge_current" in block:
        return 1, "discharge and charge each have a column"
    if (
        state is not None
        and _is_never(-1, current_a)
        and maker is not vendors.CLEAN
        and np.any((state > 0) & (current_a > 0))
    ):
        directions = Directions(0.02 * float(np.nanmax(current_a)), from_voltage(block, state == 0).sign, remarks)
        return directions, "the current is a magnitude, and its direction is from the state column"
    sign, reason = declared(given, maker)
    seen, flows = from_voltage(block), np.any(np.abs(current_a) > 0)
    may_overrule &= not given and maker is not vendors.CLEAN
    is_guess = may_overrule and maker is vendors.CLEAN_IN_CAPITALS
    both, is_mixed = _judge_magnitude(block, seen, sign, maker, remarks, may_overrule=may_overrule)
    if both:
        return both, "the current is a magnitude, and its direction is from how the voltage answers it"
    if is_mixed:  # so the voltage speaks for neither sign
        return sign, f"{WORDS[sign]}, {reason}"
    if seen.sign and (not sign or is_guess):
        return seen.sign, f"{WORDS[seen.sign]}, from how the voltage answers the current"
    if seen.clear and seen.sign == -sign and may_overrule:
        remarks.warn(f"the voltage shows that {WORDS[seen.sign]}, unlike {maker.name}'s usual; if not, give {FLAG}")
        return seen.sign, f"{WORDS[seen.sign]}, from how the voltage answers the current"
    if sign and seen.sign == -sign:
        message = f"taking it that {WORDS[sign]}, {reason}, but the voltage says that {WORDS[seen.sign]}"
        remarks.warn(f"{message}; check it, and give {FLAG}")
    elif is_guess and flows:
        remarks.warn(f"taking it that {WORDS[sign]}, {reason}; the voltage does not tell, so check it, and give {FLAG}")
    if sign:
        return sign, f"{WORDS[sign]}, {reason}"
    if not flows:
        return 1, "no current flows, so its sign does not matter"
    raise InputError(f"the sign of the current cannot be told from the data; give {FLAG}")


def _is_never(way: int, current_a: Array) -> bool:
    """Tell whether a current never has the sign of `way`, but for noise."""
    return not np.any(way * current_a > 0.01 * np.nanmax(np.abs(current_a), initial=0))


def _judge_magnitude(
    block: dict[str, Array], seen: Evidence, sign: int, maker: Format, remarks: Remarks, *, may_overrule: bool
) -> tuple[BothWays | None, bool]:
    """Judge whether a current of one sign in truth flows both ways, and warn if it may.

    Return each row's direction, if those are sure and `may_overrule`; and whether it is proven to flow both ways.
    If it is, with no sure directions and no declared `sign` to fall back on, raise InputError.
    """
    never_negative = _is_never(-1, block["current"])
    has_one_sign = (never_negative or _is_never(1, block["current"])) and maker is not vendors.CLEAN
    is_excerpt = "stretch" in block  # which can only raise the question, for a whole read to answer
    both = magnitudes.both_ways(block) if has_one_sign and (may_overrule or not is_excerpt) else None
    if is_excerpt and may_overrule and (both or seen.mixed):
        raise NeedsAllRows
    one_sign = f"the current is never {'negative' if never_negative else 'positive'}"
    mixed = f"{one_sign}, yet the cell both charges and discharges"
    if both and both.is_sure and may_overrule:
        said = f"{mixed}; taking each direction from the voltage"
        remarks.warn(f"{said}; check them, or give --state-column, or --current-sign if it flows one way")
        return both, True
    if seen.mixed or (both and both.is_proven):
        if not sign:
            raise InputError(f"{mixed}; name the column of charge and discharge with --state-column, or give {FLAG}")
        remarks.warn(f"{mixed}; if it is a magnitude, give --state-column")
        return None, True
    way = seen.sign * (1 if never_negative else -1)
    if not sign and (seen.dissent or both or (has_one_sign and way and magnitudes.retreats(block, way))):
        remarks.warn(f"{one_sign}, but may both charge and discharge; if so, give --state-column")
    return None, False


def from_voltage(block: dict[str, Array], among: Mask | bool = True) -> Evidence:
    current_a, voltage_v = block["current"], block["voltage"]
    known = among & response.are_read(current_a, voltage_v)
    time_s, current_a, voltage_v = block["time"][known], current_a[known], voltage_v[known]
    if known.sum() < 3 or not current_a.any():
        return Evidence()
    follows = np.diff(block["stretch"][known]) == 0 if "stretch" in block else slice(None)  # an excerpt has gaps
    return _from_steps(current_a, voltage_v, follows) or _from_trend(time_s, current_a, voltage_v)


def _from_steps(current_a: Array, voltage_v: Array, follows: Mask | slice) -> Evidence | None:
    """Judge by the steps of current: a discharge pulls the voltage down at once."""
    di, dv = np.diff(current_a)[follows], np.diff(voltage_v)[follows]
    steps = np.abs(di) > response.STEP_SHARE * response.usual_load(current_a)
    if not steps.any():
        return None
    slope = di[steps] @ dv[steps] / (di[steps] @ di[steps])
    noise_v = 1.5 * np.median(np.abs(dv - slope * di)) + 1e-5
    votes = np.sign(di * dv)[steps & (np.abs(dv) > 6 * noise_v)]
    against = min((votes > 0).sum(), (votes < 0).sum())
    # Only a magnitude can hide a change of direction.
    split = bool(against >= max(1, 0.04 * len(votes)) and np.all(current_a > -0.01 * np.abs(current_a).max()))
    if split and against > 1:
        return Evidence(mixed=True)
    if abs(slope) * np.linalg.norm(di[steps]) <= 5 * noise_v:
        return None
    # By votes, since one wild row can turn the slope.
    rises = np.sign(votes.sum()) or np.sign(slope)
    return Evidence(-int(rises), clear=bool(votes.size and np.mean(votes == rises) >= 0.8), dissent=split)


def _from_trend(time_s: Array, current_a: Array, voltage_v: Array) -> Evidence:
    """Judge by the trend: a discharge lowers the voltage. So does relaxation after a charge, but not by as much."""
    charge = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]).clip(0))
    if np.ptp(voltage_v) <= 0.02 or not np.ptp(charge) > 0:
        return Evidence()
    fit = np.corrcoef(charge, voltage_v)[0, 1]
    if abs(fit) <= (0.6 if len(charge) > 10 else 0.95):
        return Evidence()
    return Evidence(-int(np.sign(fit)), clear=bool(abs(fit) > 0.8 and np.ptp(voltage_v) > 0.1 * np.median(voltage_v)))
