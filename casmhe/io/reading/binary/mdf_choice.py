"""Choose the battery's signals among the many of an MDF file, or list the likely ones for the user to choose."""

from collections.abc import Mapping, Sequence

from casmhe.errors import InputError
from casmhe.io.reading import aliases, cell_columns, labels, telematics
from casmhe.io.reading.aliases import Keywords
from casmhe.io.reading.notes_and_warnings import listed

_OF_BATTERY = Keywords(r"\w*batt\w*|bat|pack|bms|hv\w*|r?ess|cell")
_OF_CELL = Keywords("cells?")
Units = Mapping[str, str]  # of the signals, by name


def choose(units: Units, given: Mapping[str, str]) -> dict[str, str]:
    """Return a signal's name for each quantity that has one. `given` holds those that the user has named."""
    chosen, problems = dict(given), []
    for quantity in (quantity for quantity in ("current", "voltage") if quantity not in given):
        found = likely(units, quantity)
        # A vehicle has a 12 V battery too, so of two that may be a battery's, neither is the better.
        best = [name for name in found if _is_of_battery(name, quantity)] or found
        best = [name for name in best if not _OF_CELL.fits(name)] or best
        if len(best) == 1:
            chosen[quantity] = best[0]
        elif found:
            both = f", or a signal for each direction with {aliases.DIRECTION_FLAGS}" if quantity == "current" else ""
            problems.append(
                f"the {quantity} may be any of {describe(units, found)}; name it with --{quantity}-column{both}"
            )
        elif quantity == "current" or not cells(units):
            said = f"no signal is plainly the {quantity}, among {describe(units, nearest(units, quantity))}"
            problems.append(f"{said}; name it with --{quantity}-column")
    if problems:
        raise InputError("; and ".join(problems))
    probes = (name for name in likely(units, "temperature") if _is_of_battery(name, "temperature"))
    return {"temperature": probe} | chosen if (probe := next(probes, None)) else chosen


def likely(units: Units, quantity: str) -> list[str]:
    """List the signals whose name or unit speaks for the quantity, while neither speaks against it."""
    of_cells = {channel.label for group in cell_columns.find(list(units)) for channel in group.channels}
    names = [name for name, unit in units.items() if not unit.strip(" -") or _has_unit(unit, quantity)]
    names = [name for name in names if name not in of_cells]
    spelt = [label_of(name, quantity) if _has_unit(units[name], quantity) else name for name in names]
    found = [names[column.index] for column in aliases.candidates(spelt, quantity)]
    return sorted(found, key=lambda name: not _is_of_battery(name, quantity))


def nearest(units: Units, quantity: str) -> list[str]:
    """List the signals to offer: the likely ones, or else those with a fitting unit, or else all."""
    with_unit = [name for name, unit in units.items() if _has_unit(unit, quantity)]
    return likely(units, quantity) or with_unit or list(units)


def label_of(name: str, quantity: str) -> str:
    """Add the quantity to a name, such as HVBatt_I, that does not tell it."""
    return name if aliases.candidates([name], quantity) else f"{name} {quantity}"


def cells(units: Units) -> list[str]:
    names = [name for name, unit in units.items() if not unit.strip(" -") or _has_unit(unit, "voltage")]
    return [channel.label for group in cell_columns.find(names)[:1] for channel in group.channels]


def reports_of_bms(units: Units) -> list[str]:
    return [column.label for column in telematics.find(list(units)).values()]


def describe(units: Units, names: Sequence[str]) -> str:
    return listed([f"{name} [{units[name]}]" if units[name] else name for name in names])


def _has_unit(unit: str, quantity: str) -> bool:
    return labels.squeeze(unit) in labels.UNITS[quantity] and "/" not in unit


def _is_of_battery(name: str, quantity: str) -> bool:
    is_plain = any(aliases.is_plain(column, quantity) for column in aliases.candidates([name], quantity))
    return is_plain or _OF_BATTERY.fits(name)
