"""CasADi's C for a kernel, read as a list of values, and written again with only those that its results need."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

KERNEL = re.compile(r"(?m)^(static int casadi_f\d+\(.*\{\n)((?:  casadi_real a\d.*\n)+)((?:  .*\n)*?)(  return 0;\n\})")
ASSIGNMENT = re.compile(r"  (a\d+)=([^;{}]*);")
RESULT = re.compile(r"  if \(res\[(\d+)\]!=0\) res\[\1\]\[(\d+)\]=(a\d+);")
VARIABLE = re.compile(r"\ba\d+\b")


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
