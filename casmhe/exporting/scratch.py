"""Shrink the scratch memory of CasADi's C code.

Each generated function keeps its vectors in the array `w`, above what the functions that it calls may use. CasADi lays
that out for its interpreter, which copies every input. The C reads inputs in place, so about a third of `w` is holes.
"""

import re
from collections import defaultdict

import casadi as ca

from casmhe.graph.expressions import Function

DEFINITION = re.compile(r"/\* (?P<signature>.*) \*/\nstatic int (?P<name>casadi_f\d+)\(.*\n(?P<body>(?s:.*?))\n\}\n")
VECTOR = re.compile(r"\*w(\d+)=w\+\d+")
CALL = re.compile(r"(casadi_f\d+)\([^()]*, w, \w+\)")


def compacted(source: str, *functions: Function) -> tuple[str, int]:
    """The `source` of `functions` without the holes, and how many numbers its `w` then needs."""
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

    source = DEFINITION.sub(repacked, source)  # a function is defined after those that it calls
    return source, max(1, *needs.values())


def _vector_sizes(functions: list[Function]) -> dict[int, int]:
    """By their numbers."""
    sizes: dict[int, int] = defaultdict(int)
    for function in (each for each in functions if each.is_a("MXFunction")):
        for k in (k for k in range(function.n_instructions()) if function.instruction_id(k) != ca.OP_OUTPUT):
            node = function.instruction_MX(k)
            for i, number in enumerate(function.instruction_output(k)):
                sizes[number] = max(sizes[number], node.get_output(i).nnz())
    return sizes
