"""Rewrite CasADi's C to run faster: index tables, join selects and drop unused values. Every result stays as it is."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

KERNEL = re.compile(r"(?m)^(static int casadi_f\d+\(.*\{\n)((?:  casadi_real a\d.*\n)+)((?:  .*\n)*?)(  return 0;\n\})")
ASSIGNMENT = re.compile(r"  (a\d+)=([^;{}]*);")
RESULT = re.compile(r"  if \(res\[(\d+)\]!=0\) res\[\1\]\[(\d+)\]=(a\d+);")
VARIABLE = re.compile(r"\ba\d+\b")
SUM, IF, NOT, AT_MOST, EQUAL = "({}+{})", "({}?{}:0)", "(!{})", "({}<={})", "({}=={})"
INPUT = re.compile(r"(arg\[\d+\])\[(\d+)\]")
SEARCH = """
static casadi_real casadi_count_reached(const casadi_real* thresholds, int n, casadi_real x) {
  int i, count = 0;
  for (i=0; i<n; ++i) count += thresholds[i] <= x;
  return (casadi_real)count;
}
"""


@dataclass(eq=False)
class Value:
    """`form` is C, with `{}` for each operand. One without operands is a number or an input."""

    form: str
    operands: tuple["Value", ...] = ()


@dataclass(frozen=True)
class Store:
    result: int
    place: int
    value: Value


@dataclass
class Listing:
    """Each value comes after its operands."""

    lines: list[Value | Store] = field(default_factory=list)

    @property
    def values(self) -> list[Value]:
        return [line for line in self.lines if isinstance(line, Value)]


def with_kernels_changed(source: str, change: Callable[[Listing], None]) -> str:
    """A kernel that calls another function is left as it is."""

    def rewritten(kernel: re.Match[str]) -> str:
        head, _, body, tail = kernel.groups()
        if not (listing := _read(body)):
            return kernel[0]
        change(listing)
        return head + _written(listing) + tail

    return KERNEL.sub(rewritten, source)


def _read(body: str) -> Listing | None:
    listing, held = Listing(), dict[str, Value]()
    for line in body.splitlines():
        if (assignment := ASSIGNMENT.fullmatch(line)) and not re.search(r"\bw\b", line):
            name, expression = assignment.groups()
            operands = tuple(held[operand] for operand in VARIABLE.findall(expression))
            held[name] = Value(VARIABLE.sub("{}", expression), operands)
            listing.lines.append(held[name])
        elif result := RESULT.fullmatch(line):
            listing.lines.append(Store(int(result[1]), int(result[2]), held[result[3]]))
        else:
            return None
    return listing


def _written(listing: Listing) -> str:
    stores = [line for line in listing.lines if isinstance(line, Store)]
    needed = {store.value for store in stores}
    for value in reversed(listing.values):
        if value in needed:
            needed.update(value.operands)

    # A caller passes null for a result that it does not want. One test for that is cheaper than one at each store.
    text = [f"casadi_real unwanted[{1 + max(store.place for store in stores)}];"]
    text += [f"casadi_real *r{i} = res[{i}] ? res[{i}] : unwanted;" for i in sorted({store.result for store in stores})]
    names: dict[Value, str] = {}
    for line in listing.lines:
        if isinstance(line, Store):
            text.append(f"r{line.result}[{line.place}] = {names[line.value]};")
        elif line in needed and not line.operands:
            names[line] = f"({line.form})"
        elif line in needed:
            names[line] = f"v{len(names)}"
            text.append(f"casadi_real {names[line]} = {line.form.format(*(names[each] for each in line.operands))};")
    return "".join(f"  {line}\n" for line in text)


@dataclass(frozen=True)
class _Entries:
    """Evenly spaced entries of one input, each of which is held against `key`."""

    key: Value
    array: str
    places: range

    def extended(self, other: "_Entries | None") -> "_Entries | None":
        """By the single entry of `other`, if that comes next."""
        if not other or (other.key, other.array) != (self.key, self.array):
            return None
        first, place = self.places[0], other.places[0]
        if place <= first or (len(self.places) > 1 and place != self.places[-1] + self.places.step):
            return None
        return replace(self, places=range(first, place + 1, (place - first) // len(self.places)))


def optimised(source: str) -> str:
    """Of C that CasADi has generated."""
    source = with_kernels_changed(source, _shorten)
    if "casadi_count_reached" in source:
        source = re.sub(r"(?m)^(?=/\*.*\*/\nstatic int casadi_f)", SEARCH + "\n", source, count=1)
    # The smallest helpers cost far less than a call to them.
    source = source.replace("return fmax(x, y);", "return y != y ? x : x > y ? x : y;")
    source = source.replace("return fmin(x, y);", "return y != y ? x : x < y ? x : y;")
    return re.sub(r"(?m)^(?=\w+ casadi_(sq|fabs|fmax|fmin|sign|copy)\()", "static ", source)


def with_library_copies(source: str) -> str:
    """Every branch copies the window. A computer's C library does that much faster than a loop; a controller's not."""
    return "#include <string.h>\n" + source.replace("for (i=0; i<n; ++i) *y++ = *x++;", "memmove(y, x, n * sizeof *x);")


def _shorten(listing: Listing) -> None:
    sums = [value for value in listing.values if value.form == SUM]
    counts = _counts(sums)
    for value, table in _lookups(sums).items():
        if table.key in counts and len(counts[table.key].places) < len(table.places):  # so the index is in range
            value.form = f"{table.array}[{table.places[0]}+{table.places.step}*(int){{}}]"
            value.operands = (table.key,)
    for value, count in counts.items():
        if count.places.step == 1:
            value.form = f"casadi_count_reached({count.array}+{count.places[0]},{len(count.places)},{{}})"
            value.operands = (count.key,)
    for value in sums:
        _join_sides(value)


def _counts(sums: list[Value]) -> dict[Value, _Entries]:
    """Those that `lookups.count_reached` has made, in whole or in part."""

    def term(value: Value) -> _Entries | None:
        return _entry(*value.operands) if value.form == AT_MOST else None

    found: dict[Value, _Entries] = {}
    for value in sums:
        earlier, last = value.operands
        if (entries := found.get(earlier) or term(earlier)) and (longer := entries.extended(term(last))):
            found[value] = longer
    return found


def _lookups(sums: list[Value]) -> dict[Value, _Entries]:
    """Those that `lookups.column_of` has made, in whole or in part."""

    def term(value: Value, number: int) -> _Entries | None:
        if value.form != IF or value.operands[0].form != EQUAL:
            return None
        condition, entry = value.operands
        indices = [side for side in condition.operands if side.form != f"{number}."]
        return _entry(entry, indices[0]) if len(indices) == 1 else None

    found: dict[Value, _Entries] = {}
    for value in sums:
        earlier, last = value.operands
        entries = found.get(earlier) or term(earlier, 0)
        if entries and (longer := entries.extended(term(last, len(entries.places)))):
            found[value] = longer
    return found


def _entry(value: Value, key: Value) -> _Entries | None:
    found = INPUT.fullmatch(value.form)
    return _Entries(key, found[1], range(int(found[2]), int(found[2]) + 1)) if found else None


def _join_sides(value: Value) -> None:
    """CasADi writes a `select` as the sum of its two sides, one of which is 0. Adding that also turns -0 into 0."""
    if value.form != SUM or any(side.form != IF for side in value.operands):
        return
    for one, other in (value.operands, value.operands[::-1]):
        (condition, chosen), (opposite, otherwise) = one.operands, other.operands
        if opposite.form == NOT and opposite.operands == (condition,):
            value.form, value.operands = "(({}?{}:{})+0)", (condition, chosen, otherwise)
