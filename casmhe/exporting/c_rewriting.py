"""Fit CasADi's C to a controller: shrink its scratch memory, and turn its doubles into floats."""

import math
import re
from collections import defaultdict

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Function

DEFINITION = re.compile(r"/\* (?P<signature>.*) \*/\nstatic int (?P<name>casadi_f\d+)\(.*\n(?P<body>(?s:.*?))\n\}\n")
VECTOR = re.compile(r"\*w(\d+)=w\+\d+")
CALL = re.compile(r"(casadi_f\d+)\([^()]*, w, \w+\)")
LITERAL = re.compile(r"(?<![\w.])(\d+\.\d*(e[+-]?\d+)?|\d+e[+-]?\d+)(?![\w.])")
MATH = re.compile(
    r"\b(a?(sin|cos|tan)h?|atan2|exp|expm1|log|log1p|pow|sqrt|hypot|erf|fabs|fmin|fmax|fmod|remainder|floor|ceil"
    r"|copysign)\("
)
DOUBLE_DECADES, SINGLE_DECADES = 300, 37  # from 1, either way, in which each holds a number with room to spare
STAND_IN_DECADES = 90  # a number further from 1 is no quantity: it stands in for zero or for infinity


def compact_scratch(source: str, *functions: Function) -> tuple[str, int]:
    """Return the `source` of `functions` without holes in its scratch array `w`, and the size that `w` then needs.

    Each generated function keeps its vectors in `w`, above what the functions that it calls may use. CasADi lays that
    out for its interpreter, which copies every input. The C reads inputs in place, so about a third of `w` is holes.
    """
    by_signature = defaultdict(list)  # a signature is all that the C tells of a function, and some share one
    for each in (each for function in functions for each in (function, *function.find_functions(-1))):
        by_signature[str(each).rpartition(" ")[0]].append(each)
    needs: dict[str, int] = {}

    def repacked(definition: re.Match[str]) -> str:
        candidates, body = by_signature[definition["signature"]], definition["body"]
        if re.search(r"\bw\b", CALL.sub("", VECTOR.sub("", body))):  # it has some other use for `w`
            needs[definition["name"]] = max(each.sz_w() for each in candidates)
            return definition[0]
        end, sizes = max((needs[callee] for callee in CALL.findall(body)), default=0), _vector_sizes(candidates)

        def placed(vector: re.Match[str]) -> str:
            nonlocal end
            start, end = end, end + sizes[int(vector[1])]
            return f"*w{vector[1]}=w+{start}"

        text = VECTOR.sub(placed, definition[0])
        needs[definition["name"]] = end
        return text

    source = DEFINITION.sub(_without_idle_sums, source)
    source = DEFINITION.sub(repacked, source)  # a function is defined after those that it calls
    return source, max(1, *needs.values())


def _without_idle_sums(definition: re.Match[str]) -> str:
    """Drop the pointer that a loop over a batch sets up for sums, if it has none: compilers warn of it."""
    if definition[0].count("w_scratch") != 2:
        return definition[0]
    return re.sub(r", \*w_scratch|  w_scratch = w\+\d+;\n", "", definition[0])


def _vector_sizes(functions: list[Function]) -> dict[int, int]:
    sizes: dict[int, int] = defaultdict(int)
    for function in (each for each in functions if each.is_a("MXFunction")):
        for k in (k for k in range(function.n_instructions()) if function.instruction_id(k) != ca.OP_OUTPUT):
            node = function.instruction_MX(k)
            for i, number in enumerate(function.instruction_output(k)):
                sizes[number] = max(sizes[number], node.get_output(i).nnz())
    return sizes


def to_single_precision(source: str) -> str:
    return LITERAL.sub(lambda literal: _as_float(float(literal[0])), MATH.sub(r"\1f(", source))


def _as_float(value: float) -> str:
    """Write a float literal. Stand-ins keep their order, and one whose square is finite in double keeps that."""
    if value and abs(decades := math.log10(value)) > STAND_IN_DECADES:
        value = 10 ** (decades * SINGLE_DECADES / DOUBLE_DECADES)
    if value > float(np.finfo(np.float32).max):
        return "INFINITY"
    return np.format_float_scientific(np.float32(value)) + "f"
