"""Rewrite CasADi's C to run faster: index tables, join selects and drop unused values. Every result stays as it is."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

KERNEL = re.compile(r"(?m)^(static int casadi_f\d+\(.*\{\n)((?:  casadi_real a\d.*\n)+)((?:  .*\n)*?)(  return 0;\n\})")
ASSIGNMENT = re.compile(r"  (a\d+)=([^;{}]*);")
RESULT = re.compile(r"  if \(res\[(\d+)\]!=0\) res\[\1\]\[(\d+)\]=(a\d+);")
VARIABLE = re.compile(r"\ba\d+\b")
SUM, IF, NOT, AT_MOST, EQUAL = "({}+{})", "({}?{}:0)", "(!{})", "({}<={})", "({}=={})"
INPUT = re.compile(r"(arg\[\d+\])\[(\d+)\]")
# The two inner loops of a dense product. Swapped, they run along columns, and add up each entry in the same order.
DOT_PRODUCTS = re.compile(
    r"( +for \(j=0; j<nrow_x; \+\+j\) \{\n)( +for \(k=0; k<ncol_x; \+\+k\) \{\n)(?= +z\[j \+ i\*nrow_x\] \+=)"
)
MANY_COPIES = 400  # of single numbers, to or from a kernel's calls
MATRIX_LOOPS = re.compile(r"(?m)^void casadi_(mtimes\w*|rank1|clear|trans|project|densify|sparsify)\(")
EFFORTS = """
#if defined(__GNUC__) && !defined(__clang__)
#define UNOPTIMISED __attribute__((optimize("O0")))
#define VECTORISED __attribute__((optimize("O3", "fp-contract=off"), noinline))
#else
#define UNOPTIMISED
#define VECTORISED
#endif
"""
SEARCH = """
static casadi_real casadi_count_reached(const casadi_real* thresholds, int n, casadi_real x) {
  int i, count = 0;
  for (i=0; i<n; ++i) count += thresholds[i] <= x;
  return (casadi_real)count;
}
"""


@dataclass(eq=False)
class Value:
    """A C expression, whose `form` has `{}` for each operand. One without operands is a number or an input."""

    form: str
    operands: tuple["Value", ...] = ()


@dataclass(frozen=True)
class Store:
    result: int
    position: int
    value: Value


Statement: TypeAlias = Value | Store  # in a list of these, each value comes after its operands


def optimised(source: str) -> str:
    source = KERNEL.sub(_rewrite_kernel, source)
    if "casadi_count_reached" in source:
        source = re.sub(r"(?m)^(?=static int casadi_f)", SEARCH + "\n", source, count=1)
    source = DOT_PRODUCTS.sub(r"\2\1", source)
    # The smallest helpers cost far less than a call to them.
    source = source.replace("return fmax(x, y);", "return y != y ? x : x > y ? x : y;")
    source = source.replace("return fmin(x, y);", "return y != y ? x : x < y ? x : y;")
    return re.sub(r"(?m)^(?=\w+ casadi_(sq|fabs|fmax|fmin|sign|copy)\()", "static ", source)


def with_library_copies(source: str) -> str:
    """Copy by memmove. Every branch copies the window, which a computer's C library does faster; a controller's not."""
    return "#include <string.h>\n" + source.replace("for (i=0; i<n; ++i) *y++ = *x++;", "memmove(y, x, n * sizeof *x);")


def with_effort_marked(source: str) -> str | None:
    """Tell the compiler where a large model spends its time: in the loops over matrices. Return None for a small one.

    The kernels that pass whole matrices to those loops mostly copy, and would take a third of the time to compile.
    """

    def marked(kernel: re.Match[str]) -> str:
        return f"UNOPTIMISED {kernel[0]}" if len(re.findall(r"\bw\[", kernel[0])) > MANY_COPIES else kernel[0]

    changed = KERNEL.sub(marked, source)
    return None if changed == source else EFFORTS + MATRIX_LOOPS.sub(r"VECTORISED \g<0>", changed)


def _rewrite_kernel(kernel: re.Match[str]) -> str:
    head, _, body, tail = kernel.groups()
    if not (statements := _parse(body)):
        return kernel[0]
    _shorten_sums([value for value in statements if isinstance(value, Value) and value.form == SUM])
    return head + _emit(statements) + tail


def _parse(body: str) -> list[Statement] | None:
    """Parse a kernel's body. Return None for one that calls another function, which is left as it is."""
    statements: list[Statement] = []
    variables: dict[str, Value] = {}
    for line in body.splitlines():
        if (assignment := ASSIGNMENT.fullmatch(line)) and not re.search(r"\bw\b", line):
            name, expression = assignment.groups()
            operands = tuple(variables[operand] for operand in VARIABLE.findall(expression))
            variables[name] = Value(VARIABLE.sub("{}", expression), operands)
            statements.append(variables[name])
        elif result := RESULT.fullmatch(line):
            statements.append(Store(int(result[1]), int(result[2]), variables[result[3]]))
        else:
            return None
    return statements


def _emit(statements: list[Statement]) -> str:
    stores = [line for line in statements if isinstance(line, Store)]
    needed = {store.value for store in stores}
    for value in reversed(statements):
        if isinstance(value, Value) and value in needed:
            needed.update(value.operands)

    # A caller passes null for a result that it does not want. One test for that is cheaper than one at each store.
    text = [f"casadi_real unwanted[{1 + max(store.position for store in stores)}];"]
    text += [f"casadi_real *r{i} = res[{i}] ? res[{i}] : unwanted;" for i in sorted({store.result for store in stores})]
    names: dict[Value, str] = {}
    for line in statements:
        if isinstance(line, Store):
            text.append(f"r{line.result}[{line.position}] = {names[line.value]};")
        elif line in needed and not line.operands:
            names[line] = f"({line.form})"
        elif line in needed:
            names[line] = f"v{len(names)}"
            text.append(f"casadi_real {names[line]} = {line.form.format(*(names[each] for each in line.operands))};")
    return "".join(f"  {line}\n" for line in text)


@dataclass(frozen=True)
class _Entries:
    key: Value
    array: str
    positions: range

    def extend(self, other: "_Entries | None") -> "_Entries | None":
        """Return these entries and the single one of `other`, or None unless that comes next."""
        if not other or (other.key, other.array) != (self.key, self.array):
            return None
        first, position = self.positions[0], other.positions[0]
        if position <= first or (len(self.positions) > 1 and position != self.positions[-1] + self.positions.step):
            return None
        return replace(self, positions=range(first, position + 1, (position - first) // len(self.positions)))


def _shorten_sums(sums: list[Value]) -> None:
    counts = _find_runs(sums, _count_term)
    for value, table in _find_runs(sums, _lookup_term).items():
        if table.key in counts and len(counts[table.key].positions) < len(table.positions):  # so the index is in range
            value.form = f"{table.array}[{table.positions[0]}+{table.positions.step}*(int){{}}]"
            value.operands = (table.key,)
    for value, count in counts.items():
        if count.positions.step == 1:
            value.form = f"casadi_count_reached({count.array}+{count.positions[0]},{len(count.positions)},{{}})"
            value.operands = (count.key,)
    for value in sums:
        _join_select(value)


def _find_runs(sums: list[Value], match_term: Callable[[Value, int], _Entries | None]) -> dict[Value, _Entries]:
    """Find the sums, whole or partial, whose terms `match_term` recognises by their form and their number."""
    found: dict[Value, _Entries] = {}
    for value in sums:
        earlier, last = value.operands
        entries = found.get(earlier) or match_term(earlier, 0)
        if entries and (longer := entries.extend(match_term(last, len(entries.positions)))):
            found[value] = longer
    return found


def _count_term(value: Value, number: int) -> _Entries | None:
    """Recognise a term of `logic.count_reached`."""
    return _entry(*value.operands) if value.form == AT_MOST else None


def _lookup_term(value: Value, number: int) -> _Entries | None:
    """Recognise the term of `logic.column_of` for the column of that number."""
    if value.form != IF or value.operands[0].form != EQUAL:
        return None
    condition, entry = value.operands
    indices = [side for side in condition.operands if side.form != f"{number}."]
    return _entry(entry, indices[0]) if len(indices) == 1 else None


def _entry(value: Value, key: Value) -> _Entries | None:
    found = INPUT.fullmatch(value.form)
    return _Entries(key, found[1], range(int(found[2]), int(found[2]) + 1)) if found else None


def _join_select(value: Value) -> None:
    """Rejoin a `select`, which CasADi writes as the sum of two sides, one of them 0. Adding 0 turns -0 into 0."""
    if value.form != SUM or any(side.form != IF for side in value.operands):
        return
    for one, other in (value.operands, value.operands[::-1]):
        (condition, chosen), (opposite, otherwise) = one.operands, other.operands
        if opposite.form == NOT and opposite.operands == (condition,):
            value.form, value.operands = "(({}?{}:{})+0)", (condition, chosen, otherwise)
