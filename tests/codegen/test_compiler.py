"""Our compiler against CasADi's interpreter, which runs the same Python traced without `marks_loops`."""

import ctypes
import subprocess

import casadi as ca
import numpy as np
import pytest

from casmhe.cell.curves import spline_through
from casmhe.codegen.lowering import lowered
from casmhe.codegen.program import UnsupportedError
from casmhe.codegen.scalar_c import ARITHMETIC, COMPARISONS, LOGIC
from casmhe.codegen.writer import Writer
from casmhe.graph.batching import for_each
from casmhe.graph.expressions import clip
from casmhe.graph.logic import select
from casmhe.graph.tracing import Constants, kernel, loop, marks_loops, when

SIZE = 4  # of each of the three vectors in the state
HEAD = "#include <math.h>\n#include <stdint.h>\ntypedef struct {{ double reals[{size}]; }} casmhe_work;\n"
CALLER = "void run{0}(double *x, double *row, double *result, casmhe_work *w) {{ routine{0}(x, row, result, w); }}"


def traced(body, constants):
    state, row = ca.MX.sym("state", 3 * SIZE), ca.MX.sym("row", SIZE)
    after, result = body(tuple(ca.vertsplit(state, SIZE)), row)
    return ca.Function("routine", [state, constants.argument, row], [ca.vertcat(*after), result])


def assert_as_interpreted(folder, bodies, constants, rows=12):
    """Compile the bodies into one library, and carry each one's state over some rows. Return the C."""
    writer, rng = Writer("double"), np.random.default_rng(0)
    with marks_loops(True):
        for i, body in enumerate(bodies):
            writer.add(f"routine{i}", lowered(traced(body, constants), constants.values))
    head = HEAD.format(size=writer.scratch_size)
    callers = map(CALLER.format, range(len(bodies)))
    (folder / "a.c").write_text(head + writer.source + "\n".join(callers))
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-fPIC", "-shared", "a.c", "-lm"], cwd=folder, check=True
    )
    library = ctypes.CDLL(str(folder / "a.out"))
    for i, body in enumerate(bodies):
        interpreted, state = traced(body, constants), rng.normal(size=3 * SIZE)
        for row in rng.normal(size=(rows, SIZE)):
            wanted = [each.full().ravel() for each in interpreted(state, constants.values, row)]
            result, work = np.empty(len(wanted[1])), np.full(writer.scratch_size + 1, np.nan)
            library[f"run{i}"](*(each.ctypes for each in (state, row, result, work)))
            np.testing.assert_allclose(np.append(state, result), np.concatenate(wanted), atol=1e-9, err_msg=f"body {i}")
            assert np.isnan(work[-1]), "it wrote past its scratch memory"
    return writer.source


def random_body(seed, depth=2):
    """Nest branches and loops that swap, repeat and shift vectors, and read old ones after newer have replaced them."""

    def body(vectors, row):
        rng, known = np.random.default_rng([seed, depth]), [*vectors, row]

        def some(count):
            return tuple(known[i] for i in rng.integers(len(known), size=count))

        for _ in range(3):
            kind, (a, b), inner = rng.integers(6 if depth else 4), some(2), random_body(rng.integers(1000), depth - 1)

            def changed(carried, shared, inner=inner):
                return inner(carried, shared)[0]

            def one_pass(carried, shared, inner=inner):
                return inner(carried[0], shared)[0], carried[1] + 1

            if kind == 0:
                known.append(kernel(lambda a, b: ca.sin(a) + b[::-1] / 2)(a, b))
            elif kind == 1:
                known.append(ca.vertcat(b[0], a[:-1]) if rng.integers(2) else ca.vertcat(a[1:], 0.25))
            elif kind == 2:
                known.append(select(a > b, ca.cos(a), ca.dot(a, b) / (1 + ca.sumsqr(b))))
            elif kind == 3:
                known.append(for_each(kernel(lambda own, shared: ca.tanh(own + shared[1])), a.T, b).T)
            elif kind == 4:
                known += when(a[0] > 0, changed, some(3), b)
            else:
                start = some(3), ca.floor(3 * ca.sin(a[0]) ** 2 + 0.5)
                known += loop(one_pass, start, b, proceed=lambda each: each[1] < 3, limit=3)[0]
        return (known[-1], *some(2)), some(1)[0]

    return body


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 200), marks=pytest.mark.slow)], ids=["some", "many"]
)
def test_branches_and_loops_that_work_in_place_lose_no_value(compiler, tmp_path, seeds):
    assert_as_interpreted(tmp_path, [random_body(seed) for seed in seeds], Constants())


def test_every_scalar_operation_and_those_on_matrices(compiler, tmp_path):
    def of_scalars(row):
        x, y = ca.sin(row[0]) ** 2, ca.floor(row[1])
        operations = [*ARITHMETIC, *COMPARISONS, *LOGIC]
        binary = [
            ca.SX.binary(each, x, y) for each in operations if "{1}" in {**ARITHMETIC, **COMPARISONS, **LOGIC}[each]
        ]
        unary = [ca.SX.unary(each, x + (each == ca.OP_ACOSH)) for each in ARITHMETIC if "{1}" not in ARITHMETIC[each]]
        missing = ca.sqrt(-1 - x)
        return ca.vertcat(*binary, *unary, ca.logic_not(y), ca.fmin(missing, x), ca.fmax(x, missing))

    def body(vectors, row):
        square, index = ca.horzcat(*vectors, row), ca.floor(3.9 * ca.sin(row[0]) ** 2)
        matrices = square @ ca.tril(square), ca.rank1(square, 2, row, row), row.T @ square, square @ row
        numbers = ca.mmin(row), ca.mmax(row), ca.logsumexp(row), ca.norm_2(row), ca.cumsum(row), vectors[0][index]
        return vectors, ca.densify(ca.veccat(*matrices, *numbers, kernel(of_scalars)(row)))

    assert_as_interpreted(tmp_path, [body], Constants())


def test_a_curve_becomes_a_table_and_its_inverse_a_loop(compiler, tmp_path):
    constants, soc = Constants(), np.linspace(0, 1, 21)
    curves = [spline_through(soc, values).symbolic(constants) for values in (3 + soc**2, np.maximum(soc - 0.5, 0))]
    rising = constants.add(3 + soc**2)

    def read(row):
        x = 0.5 + row[0] / 2
        ramps = clip((3.5 + row[1] / 2 - rising[:-1]) / (rising[1:] - rising[:-1]), 0, 1)
        return ca.vertcat(*(curve(x) for curve in curves), ca.sum1(ramps))

    source = assert_as_interpreted(tmp_path, [lambda x, row: (x, kernel(read, constants)(row))], constants, rows=100)
    assert source.count("const double v") < 30


@pytest.mark.parametrize(
    "unknown",
    [
        lambda row: ca.erfinv(row),
        lambda row: row.attachAssert(row[0] > 0, "negative"),
        lambda row: ca.interpolant("table", "linear", [[0, 1]], [0, 1])(row[0]),
        lambda row: ca.solve(ca.diag(row) + 1, row, "qr"),
    ],
    ids=["scalar", "assertion", "function", "matrix"],
)
def test_an_operation_that_is_not_known_is_refused(unknown):
    constants = Constants()
    with pytest.raises(UnsupportedError):
        Writer("double").add("routine", lowered(traced(lambda x, row: (x, unknown(row)), constants), constants.values))
