"""How the rows between two samples are stored, and how the model is carried across them."""

import casadi as ca

from casmhe.graph.tracing import Expr, Layout, Values
from casmhe.mhe.system import System


def record_layout(system: System, *, condensed: bool) -> Layout:
    """A step of `dt` under the input `drive`, which ends in a reading `y` at the input `u`.

    `weight` is one over the noise, or 0 without a reading. `doubt` is the growth in the square of the time for which
    the input has been unknown. `filled` is 0 for padding, 2 for the first row of a run, and 1 otherwise.
    """
    nu, ny = len(system.inputs), len(system.outputs)
    return Layout(drive=nu, u=nu, y=ny, weight=ny, dt=1, doubt=1, filled=1, ripple=system.ripple_size * condensed)


class Lifting:
    """A node is a sample with the gap before it: every row of it, or if `condensed` one record for them all.

    The lifted state `s` is `x` and, with `means`, the sum of the whitened errors of the rows inside the gap.
    """

    def __init__(self, system: System, *, condensed: bool, means: bool) -> None:
        self.system, self.condensed, self.means = system, condensed, means
        self.record = record_layout(system, condensed=condensed)
        self.nx, self.ny = len(system.names), len(system.outputs)
        self.size, self.errors_size = self.nx + means * self.ny, (1 + means) * self.ny
        self._join = system.kernel("join", self._joined)

    def node_size(self, rows: int) -> int:
        return self.record.size * (1 if self.condensed else rows)

    def pack(self, record: Values) -> Expr:
        ripple = self.system.ripple(record.drive, record.dt) if self.condensed else None
        return self.record.pack(record | {"ripple": ripple})

    def padding(self, node: Expr, size: int) -> Expr:
        """Records that change nothing. They keep real inputs, at which the model is sure to be defined."""
        kept = self.record.slices["y"].stop
        last = node[-self.record.size :]
        return ca.repmat(ca.vertcat(last[:kept], ca.DM.zeros(self.record.size - kept)), size // self.record.size)

    def merge(self, older: Expr, newer: Expr, constants: Expr) -> Expr:
        """Extend a node by the next one. Its own sample becomes an ordinary row of the longer gap."""
        if self.condensed:
            return self._join(Values(older=older, newer=newer, c=constants)).node
        return newer if older.numel() == newer.numel() else ca.vertcat(older[newer.numel() :], newer)

    def filled(self, node: Expr) -> Expr:
        return node[node.numel() - self.record.size + self.record.slices["filled"].start]

    def steps(self, node: Expr) -> list[Values]:
        """The node's records in order. The last is its sample, and only that one has `inside`."""
        *rows, sample = ca.vertsplit(node, self.record.size)
        inside = sum(row[self.record.slices["weight"]] > 0 for row in rows) if self.means else 0
        return [*(Values(record=row) for row in rows), Values(record=sample, inside=inside + ca.DM.zeros(self.ny))]

    def lift(self, x: Expr) -> Expr:
        return ca.vertcat(x, ca.SX(self.size - self.nx, x.size2()))

    def advance(self, s: Expr, step: Values) -> Expr:
        r = self.record.unpack(step.record)
        x = self.system.advance(s[: self.nx], r.drive, r.dt, r.ripple if self.condensed else None)
        if not self.means:
            return x
        return ca.vertcat(x, s[self.nx :] + (0 if "inside" in step else self._error(x, r)))

    def drift(self, s: Expr, step: Values) -> Expr:
        r = self.record.unpack(step.record)
        variance = self.system.drift(s[: self.nx], r.drive, r.dt, r.ripple if self.condensed else None)
        return self.lift(variance + self.system.blind_rate**2 * r.doubt)

    def errors(self, s: Expr, step: Values) -> Expr:
        """Measured less predicted outputs at a sample, each with unit noise, independent of one another."""
        error = self._error(s[: self.nx], self.record.unpack(step.record))
        return ca.vertcat(error, s[self.nx :] / ca.sqrt(ca.fmax(step.inside, 1))) if self.means else error

    def _error(self, x: Expr, r: Values) -> Expr:
        return r.weight * (r.y - self.system.measure(x, r.u))

    def _joined(self, v: Values) -> Values:
        a, b = self.record.unpack(v.older), self.record.unpack(v.newer)
        dt = a.dt + b.dt
        drive = b.drive + (a.drive - b.drive) * a.dt / ca.fmax(dt, 1e-300)
        ripple = self.system.join_ripples(a, b, drive)
        return Values(node=self.record.pack(b | Values(dt=dt, drive=drive, doubt=a.doubt + b.doubt, ripple=ripple)))
