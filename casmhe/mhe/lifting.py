"""The paper's lifted system H: how the rows between two samples are stored, and how the model is carried across them.

A *sample* is a row whose reading enters the cost. A *node* is a sample with the gap before it: an entry for each row,
or one condensed entry for them all. A node is kept as one flat vector, which keeps the graph of a long window small.
"""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Vector, zeros
from casmhe.graph.logic import as_number
from casmhe.graph.records import Layout, blank, record, zeros_like
from casmhe.graph.tracing import kernel, symbols_like
from casmhe.mhe.system import Condenser, Dynamics, Entry, Interval, PerOutput, PerVariable, Reading

SHORTEST_S = 1e-300  # keeps 0 / 0 out of the mean over no time


@record
class Slot:
    packed: Vector
    readings_in_gap: PerOutput | None  # for a sample, how many its gap has, if their mean is used; None for other rows

    @property
    def is_sample(self) -> bool:
        return self.readings_in_gap is not None


class Lifting:
    """The lifted model. Its `augmented` state is `x`, and with `means` the sum of the present gap's weighted errors."""

    def __init__(
        self, dynamics: Dynamics, condenser: Condenser | None = None, *, means: bool = False, noise: bool = False
    ) -> None:
        self.dynamics, self.condenser, self._means = dynamics, condenser, means
        self.variable_count, outputs = len(dynamics.variables), len(dynamics.outputs)
        self.size = self.variable_count + outputs if means else self.variable_count
        self.reads_gaps = dynamics.keeps_every_reading and not means  # each row has errors, and not only a sample
        interval = blank(Interval, dynamics.axes, ripple=zeros(len(condenser.names)) if condenser else None)
        x, n = ca.SX.sym("x", self.variable_count), self.variable_count
        root = dynamics.noise_root(x, symbols_like(ca.SX, interval)) if noise else ca.SX(n, n)
        self.noisy = sorted(set(root.sparsity().row()))  # by their places in `x`
        self.noise_pattern = root[self.noisy, self.noisy].sparsity()
        self.layout = Layout(blank(Entry, dynamics.axes, interval=interval, noise=zeros(len(self.noisy))))
        self.node_of = kernel(self._node_of, dynamics.constants)
        self._join = kernel(self._joined, dynamics.constants)
        self._no_readings = zeros(outputs)
        self._blanked, self._count = kernel(self._blanked_entry), kernel(self._readings_in_gap)

    # Nodes. These are called from a graph.

    def node_size(self, rows: int) -> int:
        return self.layout.size if self.condenser else rows * self.layout.size

    def padding(self, node: Vector, size: int) -> Vector:
        """Return entries that change nothing. They keep the inputs of `node`, at which the model is surely defined."""
        return ca.repmat(self._blanked(node[-self.layout.size :]), size // self.layout.size)

    def merged(self, older: Vector, newer: Vector) -> Vector:
        """Extend a node by the next one. Its own sample becomes an ordinary row of the longer gap."""
        if self.condenser:
            return self._join(older, newer)
        return newer if older.numel() == newer.numel() else ca.vertcat(older[newer.numel() :], newer)

    def sample_of(self, node: Vector) -> Entry:
        return self.layout.unpack(node[-self.layout.size :])

    def slots(self, node: Vector) -> list[Slot]:
        """List the node's entries in order. The last is its sample."""
        *rows, sample = ca.vertsplit(node, self.layout.size)
        readings = self._count(node) if self._means else self._no_readings
        gap = [Slot(packed=row, readings_in_gap=None) for row in rows]
        return [*gap, Slot(packed=sample, readings_in_gap=readings)]

    def across(self, x: PerVariable, node: Vector) -> PerVariable:
        """Carry `x` from the sample before to the node's own, with the noise as last estimated, within its bounds."""
        move = kernel(self._moved, self.dynamics.constants)
        for slot in self.slots(node):
            x = move(x, slot.packed)
        return x

    # The model at one slot. These are called from a kernel.

    def entry(self, slot: Slot) -> Entry:
        return self.layout.unpack(slot.packed)

    def augment(self, x: Matrix) -> Matrix:
        """Extend `x`, or its Jacobian, to the augmented state at the start of a gap."""
        return ca.vertcat(x, ca.DM(self.size - self.variable_count, x.size2()))

    def x_of(self, augmented: Vector) -> PerVariable:
        return augmented[: self.variable_count]

    def advance(self, augmented: Vector, slot: Slot) -> Vector:
        entry = self.entry(slot)
        x = self.dynamics.advance(self.x_of(augmented), entry.interval)
        if not self._means:
            return x
        error_sum = augmented[self.variable_count :]
        return ca.vertcat(x, error_sum if slot.is_sample else error_sum + self._error(x, entry.reading))

    def noise_root(self, x: PerVariable, slot: Slot) -> LowerTriangle:
        """Return a root of the process noise of the `noisy` variables."""
        root = self.dynamics.noise_root(x, self.entry(slot).interval)
        return ca.project(root[self.noisy, self.noisy], self.noise_pattern)

    def disturbance(self, noise: Vector) -> Vector:
        """Return what the process noise of the `noisy` variables adds to the augmented state."""
        return ca.DM.eye(self.size)[:, self.noisy] @ noise if self.noisy else ca.DM(self.size, 1)

    def disturbed(self, x: PerVariable, entry: Entry) -> PerVariable:
        """Return `x` after an entry, with the noise that is stored in it."""
        return self.dynamics.advance(x, entry.interval) + self.x_of(self.disturbance(entry.noise))

    def errors(self, augmented: Vector, sample: Slot) -> Vector:
        """Return Y - H: measured less predicted outputs, each with unit noise, independent of one another."""
        error = self._error(self.x_of(augmented), self.entry(sample).reading)
        if not self._means:
            return error
        return ca.vertcat(error, augmented[self.variable_count :] / ca.sqrt(ca.fmax(sample.readings_in_gap, 1)))

    def _error(self, x: PerVariable, reading: Reading) -> PerOutput:
        errors = reading.weight * (reading.y - self.dynamics.measure(x, reading.u))
        return self.dynamics.whitened(errors, reading.weight > 0)

    def _node_of(self, entry: Entry) -> Vector:
        ripple = self.condenser.of_row(entry.interval) if self.condenser else None
        interval = replace(entry.interval, ripple=ripple)
        return self.layout.pack(replace(entry, interval=interval, noise=self.layout.like.noise))

    def _blanked_entry(self, packed: Vector) -> Vector:
        entry, empty = self.layout.unpack(packed), zeros_like(self.layout.like)
        interval = replace(empty.interval, drive=entry.interval.drive)
        reading = replace(entry.reading, weight=empty.reading.weight)
        return self.layout.pack(replace(empty, interval=interval, reading=reading))

    def _readings_in_gap(self, node: Vector) -> PerOutput:
        weights = [self.layout.unpack(row).reading.weight for row in ca.vertsplit(node, self.layout.size)[:-1]]
        return sum((as_number(weight > 0) for weight in weights), self._no_readings)

    def _moved(self, x: PerVariable, packed: Vector) -> PerVariable:
        return self.dynamics.clipped(self.disturbed(x, self.layout.unpack(packed)))

    def _joined(self, older_node: Vector, newer_node: Vector) -> Vector:
        assert self.condenser
        earlier, sample = self.layout.unpack(older_node), self.layout.unpack(newer_node)
        older, newer = earlier.interval, sample.interval
        duration_s = older.duration_s + newer.duration_s
        drive = newer.drive + (older.drive - newer.drive) * older.duration_s / ca.fmax(duration_s, SHORTEST_S)
        ripple, doubt_s2 = self.condenser.joined(older, newer, drive), older.doubt_s2 + newer.doubt_s2
        both = Interval(duration_s=duration_s, drive=drive, doubt_s2=doubt_s2, ripple=ripple)
        return self.layout.pack(replace(sample, interval=both, noise=earlier.noise + sample.noise))
