"""A battery's report, as one page of HTML with its figures inside."""

import io
import re
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from casmhe import __version__
from casmhe.ageing import usage, wording
from casmhe.ageing.battery import Battery
from casmhe.ageing.tracking import DAY_S
from casmhe.cell.measured_log import BMS_SOC
from casmhe.graph.expressions import Array
from casmhe.io.files import readable
from casmhe.plots.health import Band, Bars, plot_beside_bms, plot_history, plot_usage
from casmhe.tuning import DEFAULTS

MOST_POINTS, MOST_NAMES, MOST_CELLS = 1500, 12, 8
SOC_CYCLES = 8  # the last so many are drawn beside the BMS's SOC
STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "casmhe",
    "font.size": 8.5,
    "text.usetex": False,
    "timezone": "UTC",
}
FAULTS = {
    "gap": "the logger was off before these rows, so any charge that flowed then is judged by the voltage",
    "repeated_time": "the time stamp did not advance",
    "time_backwards": "the time stamp lay in the past",
    "clock_restart": "the clock went back, and ran on from there",
    "missing_current": "the current was missing or impossible",
    "missing_voltage": "the voltage was missing or impossible",
    "bad_temperature": "the temperature was impossible",
    "spike": "the voltage leapt for a moment, and was left out",
    "stuck_current": "the current's reading stood still while the battery did not",
    "stuck_voltage": "the voltage's reading stood still while the battery did not",
    "past_end": "charge was counted beyond full or empty",
    "misfit": "the voltage was far from the model's",
    "mismatch": "the readings did not fit this cell, so nothing was learned from them",
    "restarted": "the estimate of the SOC began anew",
}


@cache
def _templates() -> Environment:
    loader = PackageLoader(__package__)
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def page(template: str, **values: Any) -> str:
    """Fill in a template. Every value is escaped, so a user's text stays text."""
    return readable(_templates().get_template(template).render(version=__version__, **values))


def report_html(battery: Battery, title: str | None = None) -> str:
    present, names = battery.present, battery.names
    with matplotlib.rc_context(STYLE):
        figures = {"history": _history(battery), "usage": _usage(battery), "soc": _beside_bms(battery)}
        drawn = {name: figure and _svg(figure) for name, figure in figures.items()}
    return page(
        "battery.html",
        title=title or names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else ""),
        subject=_subject(battery),
        grade=wording.grade(battery),
        verdict=wording.verdict(battery),
        facts=wording.facts(battery),
        figures=drawn,
        has_forecast=present.forecast is not None,
        earlier=_earlier_batteries(battery),
        use=_usage_in_words(battery),
        cells=_weakest_cells(battery),
        cell_count=len(present.cells.get("cell", ())),
        alarms=wording.alarms(battery),
        rows=present.rows,
        faults=[(name, rows, FAULTS.get(name, "a solve did not succeed")) for name, rows in present.faults.items()],
        remarks=battery.remarks,
        names=names[:MOST_NAMES] + [f"and {len(names) - MOST_NAMES} more"] * (len(names) > MOST_NAMES),
        is_fitted=battery.own.is_fitted,
    )


def _svg(figure: Figure) -> Markup:
    """Return a figure as markup, which is safe since no figure has a user's text."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    svg = "<svg" + text.getvalue().partition("<svg")[2]
    return Markup(re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg))


def _subject(battery: Battery) -> str:
    cell, first_s, last_s = battery.own.cell, battery.histories[0].first_s, battery.present.periods["time_s"][-1]
    parts = [cell.chemistry, f"pack {battery.pack}" if str(battery.pack) != "1s1p" else None]
    parts.append(f"rated {battery.rated_ah:g} Ah")
    if battery.origin_s is not None:
        parts.append(" to ".join(np.datetime_as_string(battery.dates(np.array([first_s, last_s])), "D")))
    elif battery.has_clock:
        parts.append(f"{(last_s - first_s) / DAY_S:.1f} days of logs")
    return " · ".join(filter(None, parts))


def _time_axis(battery: Battery, time_s: Array) -> Array:
    return battery.dates(time_s) if battery.origin_s is not None else (time_s - battery.histories[0].first_s) / DAY_S


def _history(battery: Battery) -> Figure | None:
    soh, factors, earlier_cycles, last = [], [], 0.0, battery.present.periods
    for history in battery.histories:
        count = len(history.periods["time_s"])
        rows = np.unique(np.linspace(0, count - 1, MOST_POINTS).round().astype(int))
        periods = {name: column[rows] for name, column in history.periods.items()}
        x = _time_axis(battery, periods["time_s"]) if battery.has_clock else earlier_cycles + periods["cycles"]
        soh.append(_band(x, *(100 * periods[name] / battery.rated_ah for name in ("capacity_ah", "capacity_std_ah"))))
        factors.append(_band(x, periods["r0_factor"], periods["r0_factor_std"]))
        earlier_cycles += periods["cycles"][-1]
    if not any(np.isfinite(band.middle).any() for band in soh + factors):
        return None
    ahead, forecast, pace = None, battery.present.forecast, battery.present.cycles_per_day
    if forecast and forecast.cycles_left[1] > 0 and (pace or not battery.has_clock):
        x = earlier_cycles + forecast.ahead
        if battery.has_clock and pace:
            x = _time_axis(battery, last["time_s"][-1] + DAY_S * forecast.ahead / pace)
        low, middle, high = 100 * forecast.soh
        ahead = Band(x, middle, low, high)
    return plot_history(soh, ahead, 100 * battery.end_of_life, factors, "Days" if battery.has_clock else "Cycles")


def _band(x: Array, middle: Array, std: Array) -> Band:
    return Band(x, middle, middle - 2 * std, middle + 2 * std)


def _usage(battery: Battery) -> Figure | None:
    used, histograms = battery.present.usage, []
    if (depths := used.depths(DEFAULTS.least_depth)).size:
        counts, edges = np.histogram(100 * depths.clip(0, 1), np.arange(0, 101, 10))
        histograms.append(Bars("Depth of discharge (%)", "Discharges", edges, counts * 1.0))
    loaded = np.where(usage.is_rest(), 0, used.hours_by_c_rate)
    for label, edges, hours, bins in (
        ("C-rate, without rests (discharge > 0)", usage.C_RATES, loaded, 24),
        ("Temperature (°C)", usage.TEMPERATURES_C, used.hours_by_temperature, 0),
    ):
        if hours.any():
            low, high = usage.quantiles(edges, hours, [0.001, 0.999])
            shown = np.linspace(low, high, bins + 1) if bins else np.arange(np.floor(low) - 2, high + 3)
            histograms.append(Bars(label, "Hours", shown, np.diff(np.interp(shown, edges, np.r_[0, np.cumsum(hours)]))))
    return plot_usage(histograms) if histograms else None


def _usage_in_words(battery: Battery) -> list[str]:
    used, sentences = battery.present.usage, []
    if total_h := used.hours_by_c_rate.sum():
        resting = used.hours_by_c_rate[usage.is_rest()].sum() / total_h
        sentences.append(f"The logger ran for {total_h:,.1f} h, of which the battery rested for {100 * resting:.0f} %.")
    if (depths := 100 * used.depths(DEFAULTS.least_depth)).size:
        sentences.append(f"A discharge was typically {np.median(depths):.0f} % deep, and at most {depths.max():.0f} %.")
    discharging = np.where((usage.C_RATES[:-1] > 0) & ~usage.is_rest(), used.hours_by_c_rate, 0)
    if discharging.any():
        usual, high = usage.quantiles(usage.C_RATES, discharging, [0.5, 0.99])
        sentences.append(f"It typically discharged at {usual:.2g}C, and seldom above {high:.2g}C.")
    if not used.hours_by_temperature.any():
        return [*sentences, "The logs have no temperature, so cold shows as a higher resistance."]
    low_c, high_c = usage.quantiles(usage.TEMPERATURES_C, used.hours_by_temperature, [0.01, 0.99])
    return [*sentences, f"It was nearly always between {low_c:.0f} and {high_c:.0f} °C."]


def _beside_bms(battery: Battery) -> Figure | None:
    trace, periods = battery.present.usage.trace, battery.present.periods
    since_s = np.interp(periods["cycles"][-1] - SOC_CYCLES, periods["cycles"], periods["time_s"], left=-np.inf)
    rows = np.flatnonzero((trace["time_s"] >= since_s) & (trace["time_s"] <= periods["time_s"][-1]))[-MOST_POINTS:]
    if not np.isfinite(trace[BMS_SOC][rows]).any():
        return None
    time_s = trace["time_s"][rows]
    gaps = 1 + np.flatnonzero(np.diff(time_s) > 2 * usage.TRACE_S)  # are left open
    soc, std, theirs = (np.insert(100 * trace[name][rows], gaps, np.nan) for name in ("soc", "soc_std", BMS_SOC))
    x = _time_axis(battery, np.insert(time_s, gaps, time_s[gaps]))
    return plot_beside_bms(Band(x, soc, np.maximum(soc - 2 * std, 0), np.clip(100, soc, soc + 2 * std)), theirs, "Days")


def _earlier_batteries(battery: Battery) -> list[str]:
    def line(number: int) -> str:
        periods = battery.histories[number].periods
        soh = 100 * periods["capacity_ah"][-1] / battery.rated_ah
        ending = f"{periods['cycles'][-1]:.0f} cycles" + (f", at {soh:.0f} % of the rating" if soh > 0 else "")
        return (
            f"Battery {number + 1} was replaced {battery.when(battery.histories[number + 1].first_s)}, after {ending}."
        )

    return [line(number) for number in range(len(battery.histories) - 1)]


def _weakest_cells(battery: Battery) -> list[dict[str, Any]]:
    """List a string's cells that have an alarm, and then those with the least charge."""
    if not (cells := battery.present.cells):
        return []
    order = np.lexsort((cells["soc"] * cells["capacity_ah"], cells["alarm"] == ""))
    shown = order[: max(MOST_CELLS, np.count_nonzero(cells["alarm"] != ""))]
    cells = cells | {"alarm": np.array([wording.with_dates(alarm, battery) for alarm in cells["alarm"]])}
    cells["capacity_ah"] = cells["capacity_ah"] * battery.pack.parallel
    has_capacity = battery.present.doubt is None
    return [{name: column[i] for name, column in cells.items()} | {"has_capacity": has_capacity} for i in shown]
