"""Put a reading that came late into the window at its own time, for a model whose entries know their times."""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, Vector
from casmhe.graph.logic import all_of, any_of, select
from casmhe.graph.records import record, zeros_like
from casmhe.graph.tracing import kernel
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.system import Entry, LateReading, PastEstimate, PerVariable, Point, Reading
from casmhe.mhe.window import Window


@record
class Insertion:
    window: Window
    node: Vector


def estimate_at(unknown: PastEstimate, window: Window, start: PerVariable, time_s: Scalar) -> PastEstimate:
    """Follow the latest solution from the window's `start` up to that time."""
    follow = kernel(_followed, window.lifting.dynamics.constants)
    past = replace(unknown, then=replace(unknown.then, x=start))
    for slot in window.slots():
        past = follow(window.lifting, past, slot.packed, time_s)
    return past


def inserted(insertion: Insertion, late: LateReading) -> Insertion:
    """Cut the entry that holds a late reading's time in two. Later ones move up, and the newest is pushed anew."""
    window, shift = insertion.window, kernel(_shifted)
    displaced, entries = insertion.node, []
    shifting: Flag = False
    for slot in window.slots():
        entry, displaced, shifting = shift(window.lifting, slot.packed, displaced, shifting, late)
        entries.append(entry)
    return Insertion(window=window.with_entries(ca.vcat(entries)), node=displaced)


def _followed(lifting: Lifting, past: PastEstimate, packed: Vector, time_s: Scalar) -> PastEstimate:
    entry = lifting.layout.unpack(packed)
    holds, (until_then, _) = _holds(lifting, entry, time_s), _cut(lifting, entry, time_s)
    entry = select(holds, until_then, entry)
    then = Point(x=lifting.dynamics.clipped(lifting.disturbed(past.then.x, entry)), u=entry.reading.u)
    return select(past.covered, past, PastEstimate(covered=holds, then=then))


def _shifted(
    lifting: Lifting, packed: Vector, displaced: Vector, shifting: Flag, late: LateReading
) -> tuple[Vector, Vector, Flag]:
    """Return what takes an entry's place, and what is displaced. Padding stays where it is."""
    entry = lifting.layout.unpack(packed)
    swaps, cuts = all_of(shifting, entry.filled), _holds(lifting, entry, late.time_s)
    first, second = _cut(lifting, entry, late.time_s)
    first = replace(first, reading=Reading(u=first.reading.u, y=late.y, weight=late.weight))
    before, after = lifting.layout.pack(first), lifting.layout.pack(second)
    stays = select(swaps, displaced, select(cuts, before, packed))
    moves_on = select(swaps, packed, select(cuts, after, displaced))
    return stays, moves_on, any_of(shifting, cuts)


def _holds(lifting: Lifting, entry: Entry, time_s: Scalar) -> Flag:
    clock = lifting.dynamics.time_input
    return all_of(entry.interval.duration_s > 0, entry.interval.drive[clock] <= time_s, time_s < entry.reading.u[clock])


def _cut(lifting: Lifting, entry: Entry, time_s: Scalar) -> tuple[Entry, Entry]:
    """Cut an entry into the parts before and after that time. A move that cannot be divided comes after it."""
    clock, interval = lifting.dynamics.time_input, entry.interval
    u = ca.SX(interval.drive)
    u[clock] = time_s
    middle = u if lifting.dynamics.moves_by_duration else interval.drive
    before = replace(
        entry,
        interval=replace(interval, duration_s=middle[clock] - interval.drive[clock]),
        reading=replace(entry.reading, u=u),
        noise=zeros_like(entry.noise),
    )
    rest = replace(interval, duration_s=entry.reading.u[clock] - middle[clock], drive=middle)
    return before, replace(entry, interval=rest)
