"""Turn CasADi's graph into a `Program`. Every block is inlined, and every kernel is shared."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import accumulate, chain, pairwise
from math import inf

import casadi as ca

from casmhe.codegen.program import (
    Branch,
    Call,
    Carried,
    Kernel,
    Program,
    Region,
    Statement,
    UnsupportedError,
    Value,
    constant_values,
    new_values,
)
from casmhe.graph.expressions import Array, Expr, Function, Scalar, nonzeros, stacked
from casmhe.graph.tracing import loop_limit

Values = list[Value]  # a matrix's nonzeros
REDUCTIONS = {ca.OP_MMIN: (ca.OP_FMIN, inf), ca.OP_MMAX: (ca.OP_FMAX, -inf)}  # and what each starts from


def lowered(function: Function, constants: Array) -> Program:
    """Lower a function (state, constants, row) -> (state, result) for these values of the constants."""
    state, row = new_values(function.nnz_in(0), Region.STATE), new_values(function.nnz_in(2), Region.ROW)
    lowering = _Lowering()
    after, result = lowering.call(function, [state, constant_values(constants.tolist(), folded=True), row])
    places = state + new_values(len(result), Region.RESULT)
    return Program(lowering.body, lowering.copy, list(zip(places, after + result, strict=True)))


class _Lowering:
    def __init__(self) -> None:
        self.body: list[Statement] = []
        self._kernels: dict[Hashable, Kernel] = {}
        self.copy = self._small_kernel("copy", lambda value: value, 1)
        self.copy.require({0})
        self._expansions: dict[Hashable, Function] = {}
        self._functions: dict[int, Function] = {}  # kept, so that no other takes the hash of one
        self._loose: set[Value] = set()  # results of kernels, which no loop has run over yet
        self._origins: dict[Value, tuple[int, Sequence[Value]]] = {}  # the operation that gave it, and its operands

    def call(self, function: Function, arguments: list[Values]) -> list[Values]:
        kind = function.class_name()
        if kind == "SXFunction":
            return self._kernel_calls(function, [arguments])
        if kind == "MXFunction":
            return self._inlined(function, arguments)
        if kind == "Switch":
            return self._branch(function, arguments)
        if kind in ("Map", "MapSum"):
            return self._mapped(function, arguments)
        raise UnsupportedError(kind)

    def _inlined(self, function: Function, arguments: list[Values]) -> list[Values]:
        registers: dict[int, Values] = {}
        results = [constant_values([0.0] * function.nnz_out(i)) for i in range(function.n_out())]
        for k in range(function.n_instructions()):
            node, operation = function.instruction_MX(k), function.instruction_id(k)
            if operation == ca.OP_INPUT:
                first = node.info()["offset"]
                registers[function.instruction_output(k)[0]] = arguments[node.info()["ind"]][first : first + node.nnz()]
                continue
            operands = [registers.get(i, []) for i in function.instruction_input(k)]
            if operation == ca.OP_OUTPUT:
                first = node.info()["offset"]
                results[node.info()["ind"]][first : first + len(operands[0])] = operands[0]
            else:
                registers.update(zip(function.instruction_output(k), self._node(node, operands), strict=True))
                registers.pop(-1, None)  # the register of a result that nothing reads
        return results

    def _node(self, node: ca.MX, operands: list[Values]) -> list[Values]:
        operation, patterns = node.op(), [node.dep(i).sparsity() for i in range(node.n_dep())]
        if operation == ca.OP_CALL:
            return self.call(node.which_function(), operands)
        if operation == ca.OP_CONST:
            return [constant_values(node.to_DM().nonzeros())]
        is_elementwise = node.is_unary() or node.is_binary()
        if is_elementwise and all(each == node.sparsity() or each.is_scalar(True) for each in patterns):
            return [self._elementwise(operation, *operands, count=node.nnz())]
        if operation == ca.OP_MTIMES:
            return [self._product(operands, patterns)]
        if all(each.is_dense() for each in patterns) and (loop := self._as_loop(operation, operands)):
            return [loop]
        return self._kernel_calls(self._expanded(node, patterns), [operands])

    def _as_loop(self, operation: int, operands: list[Values]) -> Values | None:
        """Lower what would be long as scalar code, or has none. Return None for any other operation."""
        x, y = operands[0], operands[-1]
        if operation in REDUCTIONS:
            return self._reduced(*REDUCTIONS[operation], x)
        if operation == ca.OP_DOT:
            return self._accumulated(
                _multiply_add, constant_values([0.0]), [(0, a, b) for a, b in zip(x, y, strict=True)]
            )
        if operation == ca.OP_LOGSUMEXP:
            largest = self._reduced(ca.OP_FMAX, -inf, x)
            powers = self._elementwise(ca.OP_EXP, self._elementwise(ca.OP_SUB, x, largest))
            return self._elementwise(
                ca.OP_ADD, largest, self._elementwise(ca.OP_LOG, self._reduced(ca.OP_ADD, 0, powers))
            )
        if operation == ca.OP_GETNONZEROS_PARAM:
            entries = list(zip(constant_values([float(i) for i in range(len(x))]), x, strict=True))
            terms = [(i, wanted, *entry) for i, wanted in enumerate(y) for entry in entries]
            return self._accumulated(_take_if_wanted, constant_values([float("nan")] * len(y)), terms)
        return None

    def _expanded(self, node: ca.MX, patterns: list[ca.Sparsity]) -> Function:
        symbols = [ca.MX.sym(f"x{i}", pattern) for i, pattern in enumerate(patterns)]
        try:
            expansion = ca.Function("operation", symbols, node.eval_mx(symbols)).expand()
        except RuntimeError:
            raise UnsupportedError(f"operation {node.op()}") from None
        if node.op() == ca.OP_ASSERTION:  # as scalar code it would be dropped
            raise UnsupportedError("an assertion")
        return self._expansions.setdefault(expansion.serialize(), expansion)

    # Kernels.

    def _kernel_calls(self, function: Function, calls: list[list[Values]]) -> list[Values]:
        """Call an SX function on each list of arguments. Each of its results then has those of all calls in turn."""
        self._functions[hash(function)] = function
        inputs = [[value for argument in arguments for value in argument] for arguments in calls]
        folded = tuple(
            (i, each.number or 0.0) for i, each in enumerate(inputs[0]) if each.is_folded and each is inputs[-1][i]
        )
        if (key := (hash(function), folded)) not in self._kernels:
            self._kernels[key] = _kernel_of(function, dict(folded))
        kernel, sizes = self._kernels[key], [function.nnz_out(i) for i in range(function.n_out())]
        results, outputs = _new_results(sizes, len(calls)), [dict[int, Value]() for _ in calls]
        for result, (first, end) in zip(results, pairwise([0, *accumulate(sizes)]), strict=True):
            for place in range(len(result)):
                call, entry = divmod(place, end - first)
                known = kernel.known[first + entry]
                if known is None:
                    outputs[call][first + entry] = result[place]
                    self._loose.add(result[place])
                else:
                    result[place] = inputs[call][known] if isinstance(known, int) else constant_values([known])[0]
        self.body += [Call(kernel, given, made) for given, made in zip(inputs, outputs, strict=True) if made]
        return results

    def _small_kernel(self, key: Hashable, body: Callable[..., Scalar], arity: int) -> Kernel:
        if key not in self._kernels:
            symbols = ca.SX.sym("x", arity)
            self._kernels[key] = Kernel("entrywise", symbols, stacked(body(*ca.vertsplit(symbols))))
        return self._kernels[key]

    def _elementwise(self, operation: int, *operands: Values, count: int | None = None) -> Values:
        results = new_values(max(map(len, operands)) if count is None else count)
        self._line_up(*operands)
        apply = partial(ca.SX.unary if len(operands) == 1 else ca.SX.binary, operation)
        for i, result in enumerate(results):
            inputs = [each[i % len(each)] for each in operands]
            self._origins[result] = operation, inputs
            if operation == ca.OP_ADD and (choice := self._as_select(*inputs) or self._as_select(*inputs[::-1])):
                self.body.append(Call(self._small_kernel("select", ca.if_else, 3), choice, {0: result}))
            else:
                self.body.append(Call(self._small_kernel(operation, apply, len(inputs)), inputs, {0: result}))
        return results

    def _line_up(self, *vectors: Values) -> None:
        """Have the kernels that made a vector's entries write them side by side, so that one loop can run over them."""
        for vector in (each for each in vectors if len(each) > 1):
            if len({value.slot[0] for value in vector}) > 1:
                for value, place in zip(vector, new_values(len(vector)), strict=True):
                    value.home = place.home if value in self._loose else value.home
            self._loose.difference_update(vector)

    def _as_select(self, one: Value, other: Value) -> Values | None:
        """Recognise a select, which CasADi writes as the sum of two sides. Return its condition and both values."""
        (kind, chosen), (other_kind, otherwise) = (self._origins.get(side, (None, ())) for side in (one, other))
        if kind == other_kind == ca.OP_IF_ELSE_ZERO and self._origins.get(otherwise[0]) == (ca.OP_NOT, [chosen[0]]):
            return [*chosen, otherwise[1]]
        return None

    def _accumulated(
        self,
        add: Callable[..., Scalar],
        starts: Values,
        terms: Sequence[tuple[int, *tuple[Value, ...]]],
        key: Hashable = None,
    ) -> Values:
        """Run `totals[i] = add(totals[i], *values)` in place, for each term (i, *values)."""
        totals = new_values(len(starts))
        self.body += [Call(self.copy, [start], {0: total}) for start, total in zip(starts, totals, strict=True)]
        for i, *values in terms:
            inputs, totals[i] = [totals[i], *values], Value(totals[i].slot)
            self.body.append(Call(self._small_kernel(key or add, add, len(inputs)), inputs, {0: totals[i]}))
        return totals

    def _reduced(self, operation: int, start: float, values: Values) -> Values:
        terms, combine = [(0, value) for value in values], partial(ca.SX.binary, operation)
        return self._accumulated(combine, constant_values([float(start)]), terms, ("reduce", operation))

    def _product(self, operands: list[Values], patterns: list[ca.Sparsity]) -> Values:
        """Lower z + x y. Its terms are in the order that makes the longer runs, each of which becomes a loop."""
        in_z, in_x, in_y = (
            {place: i for i, place in enumerate(zip(*each.get_triplet(), strict=True))} for each in patterns
        )
        (z, x, y), (rows, inner) = operands, patterns[1].shape
        found = [(j, i, k) for k, j in in_y for i in range(rows) if (i, k) in in_x and (i, j) in in_z]
        terms = [(in_z[i, j], x[in_x[i, k]], y[in_y[k, j]]) for j, i, k in (sorted(found) if inner > rows else found)]
        return self._accumulated(_multiply_add, z, terms)

    # Branches, loops and batches.

    def _mapped(self, function: Function, arguments: list[Values]) -> list[Values]:
        body = function.get_function("f")
        counts = {function.size2_out(i) // body.size2_out(i) for i in range(body.n_out()) if body.size2_out(i)}
        if not body.is_a("SXFunction") or len(counts) != 1:
            raise UnsupportedError("a map that sums, or has branches")
        count, sizes = counts.pop(), [body.nnz_in(i) for i in range(body.n_in())]
        if any(len(argument) not in (size, count * size) for argument, size in zip(arguments, sizes, strict=True)):
            raise UnsupportedError("a map that sums")

        def of_member(i: int, argument: Values, size: int) -> Values:
            return argument if len(argument) == size else argument[i * size : (i + 1) * size]

        return self._kernel_calls(body, [list(map(partial(of_member, i), arguments, sizes)) for i in range(count)])

    def _branch(self, switch: Function, arguments: list[Values]) -> list[Values]:
        """Lower a `when` or a `loop`. What its other side gives is what a skipped one leaves."""
        about, ([condition], *given) = switch.info(), arguments
        if len(about["f"]) != 1 or about["project_in"] or about["project_out"]:
            raise UnsupportedError("a switch of several cases")
        limit, skipped, taken = loop_limit(switch), about["f"][0], about["f_def"]
        before = self.call(skipped, given)
        after = _new_results(list(map(len, before)), 1)
        self._line_up(*before)
        during = before
        if limit is not None:
            during = [[Value(value) for value in result] for result in after]
            # One value may be both carried and shared, so the carried arguments are found by their places.
            marks = [new_values(len(argument)) for argument in given]
            carried = dict(zip(chain(*self.call(skipped, marks)), chain(*during), strict=True))
            given = [list(map(carried.get, *pair)) for pair in zip(marks, given, strict=True)]
            [condition] = during[-1]
        outer, self.body = self.body, []
        made = self.call(taken, given)
        self._line_up(*made)
        each = zip(*(chain(*results) for results in (before, during, after, made)), strict=True)
        outer.append(Branch(condition, [Carried(*values) for values in each], self.body, limit))
        self.body = outer
        return after


def _kernel_of(function: Function, numbers: dict[int, float]) -> Kernel:
    if function.find_functions(0):
        raise UnsupportedError("a call from scalar code")
    sizes = [function.nnz_in(i) for i in range(function.n_in())]
    symbols = ca.SX.sym("x", sum(sizes))
    given = stacked(*(numbers.get(i, symbol) for i, symbol in enumerate(symbols.nonzeros())))
    pieces = ca.vertsplit(given, [0, *accumulate(sizes)])
    arguments = [ca.sparsity_cast(piece, function.sparsity_in(i)) for i, piece in enumerate(pieces)]
    results: list[Expr] = [ca.SX(result) for result in function.call(arguments)]
    return Kernel(function.name(), symbols, stacked(*map(nonzeros, results)))


def _new_results(sizes: list[int], calls: int) -> list[Values]:
    """Give each vector a buffer of its own, which is freed as soon as it is done with. The scalars share one."""
    scalars = iter(new_values(calls * sizes.count(1)))
    return [[next(scalars) for _ in range(calls)] if size == 1 else new_values(calls * size) for size in sizes]


def _multiply_add(total: Scalar, a: Scalar, b: Scalar) -> Scalar:
    return total + a * b


def _take_if_wanted(found: Scalar, wanted: Scalar, index: Scalar, entry: Scalar) -> Scalar:
    return ca.if_else(wanted == index, entry, found)
