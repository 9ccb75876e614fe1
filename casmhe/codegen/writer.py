"""Write programs as C: a function for each kernel, and for each program a table of the calls that it makes."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from string import Template

import numpy as np
from numpy.typing import NDArray

from casmhe.codegen.memory import Instruction, Jump, Label, allocated, flattened, without_dead_code, written_by
from casmhe.codegen.program import Call, Kernel, Program, UnsupportedError, Value
from casmhe.codegen.scalar_c import ScalarCode, Tables, braced

REGION_BITS, KERNEL_BITS = 3, 8  # the low bits of an address, and of a call's first word
END, JUMP, IF, WHILE, FIRST_KERNEL = range(5)  # as routine.in has them
MOST_REPEATS = 255
REACH = 255  # numbers from a pointer, which a Cortex-M loads in one instruction


@dataclass
class _Run:
    """Calls of one kernel in a row, from each to the next of which every pointer moves by its stride."""

    kernel: Kernel
    addresses: NDArray[np.int64]  # of the first
    strides: NDArray[np.int64] | None = None
    count: int = 1

    def takes(self, kernel: Kernel, addresses: NDArray[np.int64]) -> bool:
        if kernel is not self.kernel or self.count == MOST_REPEATS:
            return False
        moved = addresses - self.addresses
        if self.strides is None and not np.any((moved < 0) | (moved % 2**REGION_BITS != 0)):
            self.strides = moved
        if self.strides is None or not np.array_equal(moved, self.count * self.strides):
            return False
        self.count += 1
        return True


class Writer:
    def __init__(self, real: str) -> None:
        self.scratch_size = 1
        self._real, self._tables, self._texts = real, Tables(), list[str]()

    @property
    def source(self) -> str:
        routines = "\n".join(self._texts)
        return _rendered("runtime", real=self._real, tables="\n".join(self._tables.definitions(self._real))) + routines

    def add(self, name: str, program: Program) -> None:
        code = flattened(without_dead_code(program))
        calls: dict[Kernel, list[Call]] = defaultdict(list)
        for call in (each for each in code if isinstance(each, Call)):
            calls[call.kernel].append(call)
        scalar = {kernel: ScalarCode(kernel.specialised(_same_numbers(kernel, its))) for kernel, its in calls.items()}

        def accessed(instruction: Instruction) -> list[Value]:
            if isinstance(instruction, Call):
                return [instruction.inputs[i] for i in scalar[instruction.kernel].inputs] + written_by(instruction)
            return [instruction.condition] if isinstance(instruction, Jump) and instruction.condition else []

        values = list(map(accessed, code))
        memory = allocated(code, values)
        self.scratch_size = max(self.scratch_size, memory.scratch_size)
        addresses = {
            instruction: np.array([memory.offsets[v.slot] << REGION_BITS | v.slot[0].region for v in its], dtype=int)
            for instruction, its in zip(code, values, strict=True)
        }
        pointers = {kernel: _Pointers(np.array([addresses[call] for call in its])) for kernel, its in calls.items()}
        runs: list[_Run | Jump | Label] = []
        for each in code:
            if not isinstance(each, Call):
                runs.append(each)
                continue
            at = addresses[each][pointers[each.kernel].leaders]
            if not (runs and isinstance(runs[-1], _Run) and runs[-1].takes(each.kernel, at)):
                runs.append(_Run(each.kernel, at))

        numbers = {kernel: i for i, kernel in enumerate(calls, FIRST_KERNEL)}
        if len(numbers) + FIRST_KERNEL > 2**KERNEL_BITS:
            raise UnsupportedError("so many kernels")
        repeated = {run.kernel for run in runs if isinstance(run, _Run) and run.count > 1}
        names = {kernel: f"{name}_{number}_{kernel.name}" for kernel, number in numbers.items()}
        words = _words(runs, numbers, addresses)
        arities = [0, 0, 1, 1] + [len(each.leaders) for each in pointers.values()]
        words += [END] * max(arities)  # a loop reads its strides, even where a call that does not repeat has none
        word = "uint16_t" if max(words) < 2**16 else "uint32_t"
        self._texts += [
            self._function(names[k], scalar[k], pointers[k], word if k in repeated else None) for k in calls
        ]
        arguments = {kernel: "at, next, count" if kernel in repeated else "at" for kernel in calls}
        self._texts.append(
            _rendered(
                "routine",
                name=name,
                real=self._real,
                word=word,
                depth=1 + max((run.depth for run in runs if isinstance(run, Jump)), default=0),
                constants=_wrapped(braced(memory.constants or [0.0])),
                words=_wrapped(braced(words)),
                arities=_wrapped(braced(arities)),
                most_pointers=max(1, *arities),
                cases="\n".join(f"      case {numbers[k]}: {names[k]}({arguments[k]}); break;" for k in calls),
            )
        )

    def _function(self, name: str, code: ScalarCode, pointers: "_Pointers", stride_type: str | None) -> str:
        """Write a kernel; as a loop, if it has a type for its strides."""
        real, count = self._real, len(pointers.leaders)
        inputs, outputs = pointers.texts[: len(code.inputs)], pointers.texts[len(code.inputs) :]
        lines = code.lines(dict(zip(code.inputs, inputs, strict=True)), outputs, real, self._tables)
        parameters = f"{real} *const *at"
        if stride_type:
            parameters += f", const {stride_type} *strides, unsigned count"
            lines = _repeated(lines, count)
        lines = [*(f"{real} *p{i} = at[{i}];" for i in range(count)), *lines]
        head = f"CASMHE_SHARED void {name}({parameters}) {{\n"
        return head + "".join(f"  {line}\n" for line in lines) + "}\n"


class _Pointers:
    """The pointers that a kernel is passed. Numbers that lie equally far apart at every call share one."""

    def __init__(self, addresses: NDArray[np.int64]) -> None:
        """`addresses` has a row for each call, and a column for each number that the kernel reads or writes."""
        self.leaders: list[int] = []  # the column that each points at
        self.texts = [""] * addresses.shape[1]
        latest: dict[tuple[int, bytes], int] = {}
        for column in np.argsort(addresses[0], kind="stable").tolist():
            first = addresses[0, column]
            key = first % 2**REGION_BITS, (addresses[:, column] - first).tobytes()
            if key not in latest or first - addresses[0, self.leaders[latest[key]]] > REACH << REGION_BITS:
                latest[key] = len(self.leaders)
                self.leaders.append(column)
            self.texts[column] = f"p{latest[key]}[{first - addresses[0, self.leaders[latest[key]]] >> REGION_BITS}]"


def _repeated(lines: list[str], pointers: int) -> list[str]:
    strides = [f"const unsigned s{i} = strides[{i}];" for i in range(pointers)]
    body = [*lines, "if (!--count) return;", *(f"p{i} += s{i};" for i in range(pointers))]
    loop = ["for (;;) {", *(f"  {line}" for line in body), "}"]
    if copy := re.fullmatch(r"(p\d)\[0\] = (p\d)\[0\];", "".join(lines)):  # of a block, in half the time
        loop = [
            f"if (s0 == 1 && s1 == 1) do *{copy[1]}++ = *{copy[2]}++; while (--count);",
            "else " + loop[0],
            *loop[1:],
        ]
    return strides + loop


def _same_numbers(kernel: Kernel, calls: Sequence[Call]) -> dict[int, float]:
    """Find the inputs that are the same constant at every call."""
    found = {i: {call.inputs[i].number for call in calls} for i in kernel.read}
    return {i: number for i, numbers in found.items() if len(numbers) == 1 and (number := numbers.pop()) is not None}


def _words(
    runs: Sequence[_Run | Jump | Label], numbers: dict[Kernel, int], addresses: dict[Instruction, NDArray[np.int64]]
) -> list[int]:
    words: list[int | Label] = []
    places: dict[Label, int] = {}
    for run in runs:
        if isinstance(run, Label):
            places[run] = len(words)
        elif isinstance(run, Jump) and run.limit:
            words += [run.depth << KERNEL_BITS | WHILE, *addresses[run].tolist(), run.label, run.limit]
        elif isinstance(run, Jump):
            words += [IF if run.condition else JUMP, *addresses[run].tolist(), run.label]
        else:
            words += [run.count << KERNEL_BITS | numbers[run.kernel], *run.addresses.tolist()]
            words += [] if run.strides is None else (run.strides >> REGION_BITS).tolist()
    return [places[word] if isinstance(word, Label) else word for word in words]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="    ", break_on_hyphens=False)


def _rendered(template: str, **values: object) -> str:
    text = (resources.files(__package__) / "templates" / f"{template}.in").read_text("utf-8")
    return Template(text).substitute(values)
