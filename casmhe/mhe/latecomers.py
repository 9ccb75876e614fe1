"""Put a reading that came late into the window at its own time, for a model whose entries know their times."""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, Vector
from casmhe.graph.logic import all_of, any_of, select
from casmhe.graph.records import record, zeros_like
from casmhe.graph.tracing import kernel
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.updating import Entry, LateReading, Reading
from casmhe.mhe.window import Window


@record
class Arriving:
    """A window, and the node that is about to be pushed into it."""

    window: Window
    node: Vector


def covers(window: Window, time_s: Scalar) -> Flag:
    check = kernel(lambda packed, time_s: _holds(window.lifting, window.lifting.layout.unpack(packed), time_s))
    return any_of(*(check(slot.packed, time_s) for slot in window.slots()))


def inserted(arriving: Arriving, late: LateReading) -> Arriving:
    """The entry that holds its time is cut in two there. The later ones move up, and the newest is pushed anew."""
    window, shift = arriving.window, kernel(_shifted)
    carried, entries = arriving.node, []
    carrying: Flag = False
    for slot in window.slots():
        entry, carried, carrying = shift(window.lifting, slot.packed, carried, carrying, late)
        entries.append(entry)
    return Arriving(window=window.with_entries(ca.vcat(entries)), node=carried)


def _shifted(
    lifting: Lifting, packed: Vector, carried: Vector, carrying: Flag, late: LateReading
) -> tuple[Vector, Vector, Flag]:
    """What takes an entry's place, and what is carried on. Padding stays where it is."""
    entry = lifting.layout.unpack(packed)
    swaps, cuts = all_of(carrying, entry.filled), _holds(lifting, entry, late.time_s)
    before, after = map(lifting.layout.pack, _cut(lifting, entry, late))
    return (
        select(swaps, carried, select(cuts, before, packed)),
        select(swaps, packed, select(cuts, after, carried)),
        any_of(carrying, cuts),
    )


def _holds(lifting: Lifting, entry: Entry, time_s: Scalar) -> Flag:
    clock = lifting.dynamics.time_input
    return all_of(entry.interval.duration_s > 0, entry.interval.drive[clock] <= time_s, time_s < entry.reading.u[clock])


def _cut(lifting: Lifting, entry: Entry, late: LateReading) -> tuple[Entry, Entry]:
    clock, interval = lifting.dynamics.time_input, entry.interval
    u = ca.SX(interval.drive)
    u[clock] = late.time_s
    before = replace(
        entry,
        interval=replace(interval, duration_s=late.time_s - interval.drive[clock]),
        reading=Reading(u=u, y=late.y, weight=late.weight),
        noise=zeros_like(entry.noise),
    )
    return before, replace(entry, interval=replace(interval, duration_s=entry.reading.u[clock] - late.time_s, drive=u))
