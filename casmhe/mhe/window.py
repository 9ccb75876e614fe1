"""The buffer: sections of evenly spaced nodes, through which a row moves from the newest to the oldest."""

from typing import Any

import casadi as ca

from casmhe.graph.tracing import Body, Expr, Values, when
from casmhe.mhe.lifting import Lifting


class Window:
    """Each section has a `head` node that is still growing while it has `room`, and a `body` of older nodes."""

    def __init__(self, lifting: Lifting, sections: list[tuple[int, int]]) -> None:
        self._lifting, self._sections = lifting, sections
        self.horizon = sum(count for count, _ in sections)
        self.fields: dict[str, Any] = {}
        for j, (count, rows) in enumerate(sections):
            size = lifting.node_size(rows)
            self.fields |= {f"head{j}": size, f"body{j}": size * (count - 1), f"room{j}": 1}

    def cleared(self, record: Expr) -> Values:
        padding = self._lifting.padding
        return Values({k: 0 if k.startswith("room") else padding(record, size) for k, size in self.fields.items()})

    def push(self, v: Values, leave: Body, j: int = 0) -> Values:
        """Add `v.node` to section `j`. A node that drops off the far end goes to `leave`. The caller sets `room0`."""
        head, body, room = f"head{j}", f"body{j}", f"room{j}"
        size = self.fields[head]

        def shift(w: Values) -> Values:
            oldest, rest = ca.vertsplit(ca.vertcat(w[body], w[head]), [0, size, size + self.fields[body]])
            changes = Values({head: self._lifting.padding(w.node, size), body: rest})
            w = w | {"node": oldest}
            if j + 1 < len(self._sections):
                return changes | self.push(w, leave, j + 1)
            return changes | when(self._lifting.filled(oldest), "leave", leave, w)

        changes = when(v[room] == 0, "shift", shift, v)
        changes[head] = self._lifting.merge(changes[head], v.node, v.c)
        if j:
            more = self._sections[j][1] // self._sections[j - 1][1] - 1
            changes[room] = ca.if_else(v[room], v[room] - 1, more * (self._lifting.filled(v.node) == 1))
        return changes

    def steps(self, v: Values) -> list[Values]:
        """Every record in the window, oldest first."""
        nodes = []
        for j in reversed(range(len(self._sections))):
            older = ca.vertsplit(v[f"body{j}"], self.fields[f"head{j}"]) if self.fields[f"body{j}"] else []
            nodes += [*older, v[f"head{j}"]]
        return [step for node in nodes for step in self._lifting.steps(node)]
