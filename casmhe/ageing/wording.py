"""A battery's health in words: the verdict, and the sentences that bear it out."""

import re

import numpy as np

from casmhe.ageing.battery import LOSSES, Battery
from casmhe.ageing.findings import COLLAPSED
from casmhe.ageing.tracking import DAY_S
from casmhe.cell.measured_log import BMS_SOC
from casmhe.pack.weak_cell_alarms import alarm_lines

# The most urgent first.
GRADES = WORN_OUT, WEAK_CELL, NEAR_END, ROUGH, UNKNOWN, SOUND = (
    "worn out",
    "has a weak cell",
    "near its end of life",
    "may be worn",
    "health unknown",
    "sound",
)
NEAR_SOH, NEAR_DAYS = 0.05, 90  # before the end of life
ODD_SOH = 0.5, 1.2  # beyond these, the rating or the pack is likelier wrong
WIDE_BAND = 0.1  # of the capacity, at 2 std
NOTABLE_BEHIND = 0.03  # of the capacity
MOST_ALARMS = 3


def grade(battery: Battery) -> str:
    figures, end = battery.figures(), battery.end_of_life
    soh, band = figures["soh"], 2 * (figures["soh_std"] or 0)
    is_rough = soh is not None and band > NEAR_SOH and soh - band < end
    if soh is not None and soh + is_rough * band <= end:
        return WORN_OUT
    if alarms(battery):
        return WEAK_CELL
    if soh is None or soh - band > ODD_SOH[1]:
        return UNKNOWN
    if is_rough:
        return ROUGH
    return NEAR_END if soh < end + NEAR_SOH or (figures["days_left"] or np.inf) < NEAR_DAYS else SOUND


def verdict(battery: Battery) -> list[str]:
    """Say how worn the battery is, how long it will last, and what to look into."""
    sentences = [_capacity(battery), _forecast(battery)]
    if found := alarms(battery):
        more = f"; and {len(found) - MOST_ALARMS} more" if len(found) > MOST_ALARMS else ""
        sentences.append(f"Look at {'; '.join(line.partition(';')[0] for line in found[:MOST_ALARMS])}{more}.")
    if len(battery.histories) > 1:
        when = battery.when(battery.present.first_s)
        sentences.append(f"The capacity rose {when}, as when a battery is replaced; all this is of the one since.")
    return [sentence for sentence in sentences if sentence]


def facts(battery: Battery) -> dict[str, str]:
    """Return each figure with its band of 2 std, by a short label."""
    f, unknown = {name: np.nan if x is None else x for name, x in battery.figures().items()}, "the logs cannot tell"
    found = {"health": unknown, "capacity": f"{unknown}; rated {battery.rated_ah:g} Ah", "resistance": unknown}
    if f["soh"] > 0:
        found["health"] = f"{100 * f['soh']:.1f} ± {200 * f['soh_std']:.1f} % of the rating"
        found["capacity"] = f"{f['capacity_ah']:.4g} ± {_two(2 * f['capacity_std_ah'])} Ah; rated {f['rated_ah']:g} Ah"
    if f["r0_factor"] > 0:
        since = "that at the start of the logs" if battery.own.is_fitted else "the cell file's"
        found["resistance"] = f"{f['r0_factor']:.2f} ± {2 * f['r0_factor_std']:.2f} times {since}"
    found["cycles"] = f"{f['cycles']:.1f} ± {2 * f['cycles_std']:.1f} in these logs"
    for name in (name for name in LOSSES if f[f"{name}_lost"] >= 0):
        what = "lithium" if name == "lithium" else "active material"
        found[name] = f"{100 * f[f'{name}_lost']:.0f} ± {200 * f[f'{name}_lost_std']:.0f} % of its {what} is lost"
    further = {"balance": balance(battery), "BMS": bms(battery), "check": check(battery)}
    return found | {label: text for label, text in further.items() if text}


def alarms(battery: Battery) -> list[str]:
    """Describe a string's cells that have an alarm. The first to collapse leads, since it upsets the others."""
    lines = alarm_lines(cells) if (cells := battery.present.cells) else {}
    order = sorted(lines, key=lambda cell: cell != battery.present.last["alarm_cell"])
    return [with_dates(lines[cell], battery) for cell in order]


def check(battery: Battery) -> str | None:
    return battery.present.check and with_dates(battery.present.check, battery)


def balance(battery: Battery) -> str | None:
    if not (found := battery.present.imbalance):
        return None
    text = f"under light load the cells are usually {1e3 * found.usual_spread_v:.0f} mV apart"
    text += f", and seldom over {1e3 * found.wide_spread_v:.0f}"
    if found.behind and found.behind > NOTABLE_BEHIND:
        text += f"; the lowest runs about {100 * found.behind:.0f} % of the charge behind, which the pack cannot draw"
    return text


def bms(battery: Battery) -> str | None:
    trace = battery.present.usage.trace
    if not (read := np.isfinite(trace[BMS_SOC])).any():
        return None
    theirs, ours = 100 * trace[BMS_SOC][read], 100 * trace["soc"][read]
    apart = np.sqrt(np.mean((theirs - ours) ** 2))
    return (
        f"its own SOC ends at {theirs[-1]:.0f} %, and ours at {ours[-1]:.0f} %; they differ by {apart:.1f} points RMS"
    )


def _capacity(battery: Battery) -> str:
    figures = battery.figures()
    if (soh := figures["soh"]) is None:
        return f"These logs cannot tell the capacity: {battery.present.doubt}. {_what_would_tell(battery)}"
    band = 2 * (figures["soh_std"] or 0)
    text = f"It holds {100 * soh:.0f} % of its rated capacity, give or take {max(100 * band, 1):.0f}."
    if soh - band > ODD_SOH[1]:
        return f"{text} No battery beats its rating by so much: check that, the cells in parallel, and the current."
    if soh + band < ODD_SOH[0]:
        return f"{text} Unless it is that worn, check the rating, the cells in parallel, and the current."
    return f"{text} That is rough. {_what_would_tell(battery)}" if band > WIDE_BAND * soh else text


def _what_would_tell(battery: Battery) -> str:
    if battery.own.is_foreign:
        return "Check the chemistry, and the count in series."
    if battery.present.is_mismatched:
        cause = (check(battery) or "").partition("the likeliest cause is ")[2]
        return f"The likeliest cause is {cause}." if cause else "Check the cell, the pack and the units."
    if battery.present.doubt == COLLAPSED:
        return "The history has it up to then."
    return "One discharge from a full charge to nearly empty, logged without a break, would tell more."


def _forecast(battery: Battery) -> str:
    f, end = battery.figures(), f"{100 * battery.end_of_life:g} %"
    if f["soh"] is None or f["soh"] > ODD_SOH[1]:
        return ""
    if (left := f["cycles_left"]) is None:
        why = "that takes more cycles than these logs have, and a fade that stands out from the estimate's error"
        if f["soh"] <= battery.end_of_life:
            return f"It may already be past its end of life at {end}; it is too early to say how fast it fades."
        return f"It is too early to say when it will reach {end}: {why}."
    if (f["cycles_left_high"] or 0) < 1:
        return f"It has reached its end of life at {end}."
    if left < 1:
        return f"It has probably reached its end of life at {end}, or has {_two(f['cycles_left_high'])} cycles at most."
    text = f"It should reach {end} in about {_two(left)} cycles"
    text += f" (90 % interval: {_two(f['cycles_left_low'])} to {_two(f['cycles_left_high'])})"
    if days := f["days_left"]:
        text += f", or {_two(days)} days at its recent pace ({_two(f['days_left_low'])} to {_two(f['days_left_high'])})"
        if battery.origin_s is not None:
            text += f": {battery.when(battery.present.periods['time_s'][-1] + days * DAY_S).replace('on', 'around')}"
    return f"{text}."


def with_dates(text: str, battery: Battery) -> str:
    """Put dates in the place of the seconds by which an estimator tells when something happened."""

    def moment(found: re.Match[str]) -> str:
        if battery.origin_s is None:
            return f"{found[1]} {battery.since_start(float(found[2]))}"
        return f"{found[1]} {np.datetime_as_string(battery.dates(float(found[2])), 'm').replace('T', ' ')}"

    return re.sub(r"\b(at|by|since|from about) (-?\d+) s\b", moment, text)


def _two(value: float | None) -> str:
    """Round to two significant digits, and write out large numbers."""
    return np.format_float_positional(float(f"{value or 0:.2g}"), trim="-")
