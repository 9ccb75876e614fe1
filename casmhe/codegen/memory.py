"""Drop what a program does not need, let its branches work in place, and give each value an address."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

import numpy as np

from casmhe.codegen.program import Branch, Buffer, Call, Carried, Program, Region, Slot, Statement, Value, new_values


@dataclass(eq=False)
class Label:
    pass


@dataclass(eq=False)
class Jump:
    """Go to the `label` if the condition is 0, or if there is none."""

    label: Label
    condition: Value | None = None
    limit: int | None = None  # of a loop: also go there after so many passes
    depth: int = 0  # of the loops around this one


Instruction: TypeAlias = Call | Jump | Label


def without_dead_code(program: Program) -> Program:
    """Keep what the stores need. A kernel computes the same outputs at each call, so that may take several rounds."""
    needed = {value for _, value in program.stores}
    while _mark(program.body, needed):
        pass
    return Program(_kept(program.body, needed), program.copy, program.stores)


def _mark(body: Sequence[Statement], needed: set[Value]) -> bool:
    """Add what these statements read to `needed`, and tell whether anything has changed."""
    before, grown = len(needed), False
    for statement in reversed(body):
        if isinstance(statement, Call):
            if wanted := {i for i, value in statement.outputs.items() if value in needed}:
                grown |= statement.kernel.require(wanted)
                needed.update(statement.inputs[i] for i in statement.kernel.read)
        elif carried := _needed_of(statement, needed):
            needed.update([statement.condition], *((each.before, each.made) for each in carried))
            grown |= _mark(statement.body, needed)
    return grown or len(needed) > before


def _kept(body: Sequence[Statement], needed: set[Value]) -> list[Statement]:
    kept: list[Statement] = []
    for statement in body:
        if isinstance(statement, Call):
            kept += [] if needed.isdisjoint(statement.outputs.values()) else [statement]
        elif carried := _needed_of(statement, needed):
            kept.append(Branch(statement.condition, carried, _kept(statement.body, needed), statement.limit))
    return kept


def _needed_of(branch: Branch, needed: set[Value]) -> list[Carried]:
    """A loop that is needed at all also carries what only its later passes read."""
    if not any(each.after in needed for each in branch.carried):
        return []
    return [each for each in branch.carried if each.after in needed or (branch.limit and each.during in needed)]


def read_by(call: Call) -> list[Value]:
    return [call.inputs[i] for i in call.kernel.read]


def written_by(call: Call) -> list[Value]:
    return [call.outputs[i] for i in call.kernel.written]


class _LastReads:
    """The times at which each branch starts and ends, and at which each value is read for the last time."""

    def __init__(self, program: Program) -> None:
        self.of: dict[Value, int] = {}
        self.spans: dict[Branch, tuple[int, int]] = {}
        self._born: dict[Value, int] = {}
        self._clock = count(1)
        self._walk(program.body)
        self._read(value for _, value in program.stores)

    def _read(self, values: Iterable[Value]) -> int:
        now = next(self._clock)
        self.of.update(dict.fromkeys(values, now))
        return now

    def _walk(self, body: Sequence[Statement]) -> None:
        for statement in body:
            if isinstance(statement, Call):
                self._born.update(dict.fromkeys(written_by(statement), self._read(read_by(statement))))
                continue
            start = self._read([statement.condition, *(each.before for each in statement.carried)])
            self._born.update((each.during, start) for each in statement.carried if statement.limit)
            self._walk(statement.body)
            self._read(each.made for each in statement.carried)
            # The next pass reads again whatever came from outside the loop.
            again = (value for value, read in self.of.items() if read > start > self._born.get(value, 0))
            end = self._read(list(again) if statement.limit else [])
            self._born.update((each.after, end) for each in statement.carried)
            self.spans[statement] = start, end


def flattened(program: Program) -> list[Instruction]:
    """Spell out the branches as jumps and copies. A value that is not read later is replaced where it lies."""
    last_reads, code = _LastReads(program), list[Instruction]()

    def assign(pairs: Iterable[tuple[Value, Value]]) -> None:
        code.extend(Call(program.copy, [source], {0: place}) for place, source in _in_safe_order(pairs))

    def spell_out(body: Sequence[Statement], depth: int) -> None:
        for statement in body:
            if isinstance(statement, Call):
                code.append(statement)
                continue
            start, end = last_reads.spans[statement]
            latest, taken = start if statement.limit else end, set()
            for each in statement.carried:
                slot = each.before.slot
                if slot[0].region <= Region.STATE and last_reads.of[each.before] <= latest and slot not in taken:
                    each.after.home = slot
                    taken.add(slot)
            top, bottom = Label(), Label()
            assign((each.after, each.before) for each in statement.carried)
            code.extend([top, Jump(bottom, statement.condition, statement.limit, depth)])
            spell_out(statement.body, depth + bool(statement.limit))
            assign((each.after, each.made) for each in statement.carried)
            code.extend([Jump(top), bottom] if statement.limit else [bottom])

    spell_out(program.body, 0)
    assign(program.stores)
    return code


def _in_safe_order(pairs: Iterable[tuple[Value, Value]]) -> list[tuple[Value, Value]]:
    """Order copies (place, source) that are meant to happen at once. A source in harm's way is first set aside."""
    moves = [(place, source) for place, source in pairs if place.slot != source.slot]
    overwritten: set[Slot] = set()
    saved, aside = [], iter(new_values(len(moves)))
    for i, (place, source) in enumerate(moves):
        if source.slot in overwritten:
            saved.append((spare := next(aside), source))
            moves[i] = place, spare
        overwritten.add(place.slot)
    return saved + moves


@dataclass(frozen=True)
class Memory:
    offsets: dict[Slot, int]  # each in its own region
    scratch_size: int
    constants: list[float]


def allocated(code: Sequence[Instruction], accessed: Sequence[Sequence[Value]]) -> Memory:
    """Place the values that each instruction has `accessed`. Buffers that are never in use at once share scratch."""
    used: dict[Buffer, dict[int, float]] = defaultdict(dict)
    spans: dict[Buffer, list[int]] = {}
    labels: dict[Label, int] = {}
    for now, (instruction, values) in enumerate(zip(code, accessed, strict=True)):
        for value in values:
            buffer, index = value.slot
            used[buffer][index] = value.number or 0.0
            spans.setdefault(buffer, [now, now])[1] = now
        if isinstance(instruction, Label):
            labels[instruction] = now
        elif isinstance(instruction, Jump) and (top := labels.get(instruction.label)) is not None:
            for span in (span for span in spans.values() if span[0] < top < span[1]):
                span[1] = now

    scratch = [buffer for buffer in used if buffer.region == Region.SCRATCH]
    starts, size = _packed([len(used[each]) for each in scratch], [spans[each] for each in scratch])
    firsts, pool = dict(zip(scratch, starts, strict=True)), dict[str, int]()
    offsets: dict[Slot, int] = {}
    constants: list[float] = []
    for buffer, numbers in used.items():
        indices = sorted(numbers)
        if buffer.region == Region.CONSTANT:
            content = [numbers[index] for index in indices]
            firsts[buffer] = pool.setdefault(repr(content), len(constants))
            constants += content if firsts[buffer] == len(constants) else []
        places = range(firsts[buffer], firsts[buffer] + len(indices)) if buffer in firsts else indices
        offsets.update(((buffer, index), place) for index, place in zip(indices, places, strict=True))
    return Memory(offsets, size, constants)


def _packed(sizes: list[int], spans: list[list[int]]) -> tuple[list[int], int]:
    """Put each buffer, the largest first, at the lowest place that is free for its whole span."""
    size, (born, freed) = np.array(sizes, dtype=int), np.reshape(spans, (-1, 2)).T
    start, is_placed = np.zeros(len(size), dtype=int), np.zeros(len(size), dtype=bool)
    for i in np.argsort(-size, kind="stable"):
        rivals = np.flatnonzero(is_placed & (born <= freed[i]) & (freed >= born[i]))
        for rival in rivals[np.argsort(start[rivals], kind="stable")]:
            if start[rival] >= start[i] + size[i]:
                break
            start[i] = max(start[i], start[rival] + size[rival])
        is_placed[i] = True
    return start.tolist(), int(np.max(start + size, initial=0))
