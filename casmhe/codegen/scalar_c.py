"""Write a kernel's arithmetic as C statements. Sums that stand for a search or a table become those again."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import casadi as ca

from casmhe.codegen.program import UnsupportedError
from casmhe.graph.expressions import Function

LIBM = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf fabs floor ceil"
LIBM_OF_TWO = "pow atan2 hypot fmod remainder copysign"
ARITHMETIC = {
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "{0} + {0}",
    ca.OP_INV: "1 / {0}",
    ca.OP_CONSTPOW: "pow({0}, {1})",
    ca.OP_FMIN: "casmhe_min({0}, {1})",
    ca.OP_FMAX: "casmhe_max({0}, {1})",
    ca.OP_SIGN: "casmhe_sign({0})",
    **{getattr(ca, f"OP_{name.upper()}"): name + "({0})" for name in LIBM.split()},
    **{getattr(ca, f"OP_{name.upper()}"): name + "({0}, {1})" for name in LIBM_OF_TWO.split()},
}
COMPARISONS = {ca.OP_LT: "{0} < {1}", ca.OP_LE: "{0} <= {1}", ca.OP_EQ: "{0} == {1}", ca.OP_NE: "{0} != {1}"}
LOGIC = {ca.OP_NOT: "!{0}", ca.OP_AND: "{0} & {1}", ca.OP_OR: "{0} | {1}"}
SELECT, COUNT, LOOKUP, RAMPS = range(-4, 0)  # operations of our own
SHORTEST_SUM = 4  # that is worth a table


@dataclass(eq=False)
class Node:
    operation: int
    operands: tuple["Node", ...] = ()
    number: float = math.nan  # of a constant; or the place of an input
    entries: tuple[float, ...] = ()  # of a table

    def is_number(self, number: float | None = None) -> bool:
        return self.operation == ca.OP_CONST and number in (None, self.number)


@dataclass
class Tables:
    """The tables of all kernels. Curves on the same knots are the columns of one, whose rows are their pieces."""

    lists: dict[tuple[float, ...], int] = field(default_factory=dict)
    columns: dict[tuple[float, ...], dict[tuple[float, ...], int]] = field(default_factory=dict)

    def name_of(self, entries: tuple[float, ...]) -> str:
        return f"casmhe_list{self.lists.setdefault(entries, len(self.lists))}"

    def entry(self, knots: tuple[float, ...], piece: str, column: tuple[float, ...]) -> str:
        columns = self.columns.setdefault(knots, {})
        return f"casmhe_curves{list(self.columns).index(knots)}[{piece}][{columns.setdefault(column, len(columns))}]"

    def definitions(self, real: str) -> list[str]:
        lines = [f"static const {real} casmhe_list{i}[] = {braced(entries)};" for entries, i in self.lists.items()]
        for i, columns in enumerate(self.columns.values()):
            rows = ",\n  ".join(map(braced, zip(*columns, strict=True)))
            lines.append(f"static const {real} casmhe_curves{i}[][{len(columns)}] = {{\n  {rows}\n}};")
        return lines


def literal(number: float) -> str:
    return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(repr(number), repr(number))


def braced(numbers: Sequence[float]) -> str:
    return "{" + ", ".join(map(literal, numbers)) + "}"


class ScalarCode:
    """The needed nodes of an SX function of one vector, in order, with its stores between them."""

    def __init__(self, function: Function) -> None:
        steps, recogniser = list[Node](), _Recogniser()
        registers: dict[int, Node] = {}
        for k in range(function.n_instructions()):
            operation, inputs = function.instruction_id(k), function.instruction_input(k)
            if operation == ca.OP_CONST:
                node = Node(operation, number=function.instruction_constant(k))
            elif operation == ca.OP_INPUT:
                node = Node(operation, number=inputs[1])
            else:
                node = Node(operation, tuple(registers[i] for i in inputs))
            if operation == ca.OP_OUTPUT:
                node.number = function.instruction_output(k)[1]
            else:
                registers[function.instruction_output(k)[0]] = node
            recogniser.note(node)
            steps.append(node)
        recogniser.rewrite()
        needed = {node for node in steps if node.operation == ca.OP_OUTPUT}
        for node in reversed(steps):
            needed.update(node.operands if node in needed else ())
        self.steps = [node for node in steps if node in needed]
        self.inputs = sorted({int(node.number) for node in self.steps if node.operation == ca.OP_INPUT})

    def lines(self, inputs: Mapping[int, str], outputs: Sequence[str], real: str, tables: Tables) -> list[str]:
        """Write the statements, given the C for each input and output."""
        names: dict[Node, str] = {}
        lines, variables = [], 0

        def value(node: Node) -> str:
            return f"({real}){names[node]}" if _is_whole(node) else names[node]

        def flag(node: Node) -> str:
            return names[node] if _is_whole(node) and node.operation != COUNT else f"({names[node]} != 0)"

        for node in self.steps:
            if node.operation == ca.OP_CONST:
                names[node] = f"({literal(node.number)})" if math.copysign(1, node.number) < 0 else literal(node.number)
            elif node.operation == ca.OP_INPUT:
                names[node] = inputs[int(node.number)]
            elif node.operation == LOOKUP:
                names[node] = tables.entry(node.operands[0].entries, names[node.operands[0]], node.entries)
            elif node.operation == ca.OP_OUTPUT:
                lines.append(f"{outputs[int(node.number)]} = {value(node.operands[0])};")
            else:
                names[node], variables = f"v{variables}", variables + 1
                text = _expression(node, value, flag, tables)
                lines.append(f"const {'int' if _is_whole(node) else real} {names[node]} = {text};")
        return lines


def _is_whole(node: Node) -> bool:
    return node.operation in COMPARISONS or node.operation in LOGIC or node.operation == COUNT


def _expression(node: Node, value: Callable[[Node], str], flag: Callable[[Node], str], tables: Tables) -> str:
    operation, (first, *rest) = node.operation, node.operands
    if operation in (SELECT, ca.OP_IF_ELSE_ZERO):
        return f"{flag(first)} ? {value(rest[0])} : {value(rest[1]) if operation == SELECT else 0}"
    if operation in (COUNT, RAMPS):
        helper = "casmhe_count_reached" if operation == COUNT else "casmhe_sum_of_ramps"
        return f"{helper}({tables.name_of(node.entries)}, {len(node.entries)}, {value(first)})"
    if operation in LOGIC:
        return LOGIC[operation].format(*map(flag, node.operands))
    if form := ARITHMETIC.get(operation) or COMPARISONS.get(operation):
        return form.format(*map(value, node.operands))
    raise UnsupportedError(f"scalar operation {operation}")


@dataclass(frozen=True)
class _Sum:
    """Like terms in one `variable`, each of which is told by its constants."""

    kind: int
    variable: Node
    terms: tuple[tuple[float, ...], ...]


class _Recogniser:
    """Finds what `graph/logic.py` had to write as sums, since scalar code can neither branch nor index."""

    def __init__(self) -> None:
        self._sums: dict[Node, _Sum] = {}
        self._selects: dict[Node, tuple[Node, ...]] = {}

    def note(self, node: Node) -> None:
        if node.operation != ca.OP_ADD:
            return
        a, b = (self._sums.get(each) or _as_term(each) for each in node.operands)
        if a and b and (a.kind, a.variable) == (b.kind, b.variable):
            self._sums[node] = _Sum(a.kind, a.variable, a.terms + b.terms)
        for one, other in (node.operands, node.operands[::-1]):
            if one.operation == other.operation == ca.OP_IF_ELSE_ZERO:
                opposite = other.operands[0]
                if opposite.operation == ca.OP_NOT and opposite.operands[0] is one.operands[0]:
                    self._selects[node] = (*one.operands, other.operands[1])

    def rewrite(self) -> None:
        for node, operands in self._selects.items():
            node.operation, node.operands = SELECT, operands
        for node, found in self._sums.items():  # a count comes before the tables that it indexes
            if found.kind == LOOKUP and found.variable.operation == COUNT:
                pieces = range(len(found.variable.entries) + 1)
                entries = tuple(sum((entry for i, entry in found.terms if i == piece), 0.0) for piece in pieces)
            elif found.kind != LOOKUP and len(found.terms) >= SHORTEST_SUM:
                entries = tuple(number for term in sorted(found.terms) for number in term)
            else:
                continue
            node.operation, node.operands, node.entries = found.kind, (found.variable,), entries


def _as_term(node: Node) -> _Sum | None:
    match node:
        case Node(ca.OP_LE, (threshold, x)) if threshold.is_number() and not math.isnan(threshold.number):
            return _Sum(COUNT, x, ((threshold.number,),))
        case Node(ca.OP_IF_ELSE_ZERO, (Node(ca.OP_EQ, sides), entry)) if entry.is_number():
            index, piece = sides if sides[1].is_number() else sides[::-1]
            return _Sum(LOOKUP, index, ((piece.number, entry.number),)) if piece.is_number() else None
        case Node(ca.OP_FMIN, (Node(ca.OP_FMAX, (Node(ca.OP_DIV, (Node(ca.OP_SUB, (x, foot)), run)), low)), high)):
            is_ramp = foot.is_number() and run.is_number() and low.is_number(0) and high.is_number(1)
            return _Sum(RAMPS, x, ((foot.number, run.number),)) if is_ramp else None
    return None
