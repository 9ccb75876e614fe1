"""The paper's buffer Y: sections of evenly spaced nodes, through which a row moves from the newest to the oldest."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Self

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, Vector, zeros
from casmhe.graph.logic import all_of, not_, select
from casmhe.graph.records import record
from casmhe.graph.tracing import when
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.schedule import Spacing


@record
class Section:
    spacing: Spacing
    older: Vector  # finished nodes, oldest first
    newest: Vector  # the node that is still growing
    room: Scalar  # how many more nodes `newest` takes; at 0, the next one makes the section shift

    def nodes(self) -> list[Vector]:
        """List the nodes, oldest first."""
        older = ca.vertsplit(self.older, self.newest.numel()) if self.older.numel() else []
        return [*older, self.newest]


@record
class Leaving:
    """The node that a push drops off the far end."""

    filled: Flag  # false if none dropped, or only padding
    node: Vector


@record
class _Queue:
    sections: tuple[Section, ...]
    leaving: Leaving


@record
class Window:
    lifting: Lifting
    sections: tuple[Section, ...]  # newest first

    @classmethod
    def blank(cls, lifting: Lifting, spacings: Sequence[Spacing]) -> Self:
        def section(spacing: Spacing) -> Section:
            size = lifting.node_size(spacing.rows)
            return Section(spacing=spacing, older=zeros(size * (spacing.samples - 1)), newest=zeros(size), room=0)

        return cls(lifting=lifting, sections=tuple(map(section, spacings)))

    def cleared(self, node: Vector) -> Self:
        """Return a window of nothing but padding, which takes its inputs from `node`."""

        def clear(section: Section) -> Section:
            older, newest = (self.lifting.padding(node, part.numel()) for part in (section.older, section.newest))
            return replace(section, older=older, newest=newest, room=0)

        return replace(self, sections=tuple(map(clear, self.sections)))

    def push(self, node: Vector, keep: Flag) -> tuple[Self, Leaving]:
        """Add a row's node. Unless the schedule says to `keep` it as a sample, the next row will be merged into it."""
        nothing = Leaving(filled=False, node=zeros(self.sections[-1].newest.numel()))
        room = select(keep, 0, 1)  # here the schedule decides row by row, so there is room for one more or for none
        queue = self._added(_Queue(sections=self.sections, leaving=nothing), node, room)
        return replace(self, sections=queue.sections), queue.leaving

    def nodes(self) -> list[Vector]:
        """List the nodes, oldest first."""
        return [node for section in reversed(self.sections) for node in section.nodes()]

    def slots(self) -> list[Slot]:
        """List every entry in the window, oldest first."""
        return [slot for node in self.nodes() for slot in self.lifting.slots(node)]

    def holding(self, nodes: list[Vector], rooms: Sequence[Scalar]) -> Self:
        """Return the same window with other `nodes`, oldest first, and each section's `room`."""
        sections = []
        for section, room in zip(self.sections, rooms, strict=True):
            *older, newest = nodes[-section.spacing.samples :]
            nodes = nodes[: -section.spacing.samples]
            sections.append(replace(section, older=ca.vertcat(zeros(0), *older), newest=newest, room=room))
        return replace(self, sections=tuple(sections))

    def with_entries(self, entries: Vector) -> Self:
        """Return the same window with other entries, which are packed one after another, oldest first."""
        nodes = ca.vertsplit(entries, [0, *accumulate(node.numel() for node in self.nodes())])
        return self.holding(nodes, [section.room for section in self.sections])

    def _added(self, queue: _Queue, node: Vector, room: Scalar) -> _Queue:
        """Merge `node` into the first section, which is then left with that much `room`."""
        queue = when(queue.sections[0].room == 0, self._shifted, queue, node)
        section, *behind = queue.sections
        section = replace(section, newest=self.lifting.merged(section.newest, node), room=room)
        return replace(queue, sections=(section, *behind))

    def _shifted(self, queue: _Queue, node: Vector) -> _Queue:
        """Start an empty node in the first section. Its oldest goes on to the next section, or leaves."""
        section, *behind = queue.sections
        size = section.newest.numel()
        oldest, older = ca.vertsplit(ca.vertcat(section.older, section.newest), [0, size, size + section.older.numel()])
        section = replace(section, older=older, newest=self.lifting.padding(node, size))
        sample = self.lifting.sample_of(oldest)
        if not behind:
            return _Queue(sections=(section,), leaving=Leaving(filled=sample.filled, node=oldest))

        # Padding stays a node of its own, and so does the window's first row, from which the longer gaps count.
        starts_gap = all_of(sample.filled, not_(sample.opens_window))
        nodes_per_gap = behind[0].spacing.rows // section.spacing.rows
        room = select(behind[0].room > 0, behind[0].room - 1, select(starts_gap, nodes_per_gap - 1, 0))
        rest = self._added(replace(queue, sections=tuple(behind)), oldest, room)
        return replace(rest, sections=(section, *rest.sections))
