"""Run a small scalar function over the rows of a whole log, on CasADi's interpreter and with no wait for a compiler."""

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, Vector
from casmhe.graph.tracing import Constants

CHUNK = 1000


def over_rows(
    state: Vector, row: Vector, after: Vector, result: Vector, constants: Constants, first: Array, rows: Array
) -> Array:
    """Return `result` for each of the `rows`. It and the next state, `after`, are SX of `state` and `row`."""
    outputs = ca.substitute(
        [ca.densify(ca.SX(after)), ca.densify(ca.SX(result))], [constants.symbols], [constants.values]
    )
    run = ca.Function("row", [state, row], outputs, {"cse": True}).mapaccum(CHUNK)
    buffer, evaluate = run.buffer()  # converting arrays to CasADi's matrices would take longer than the run
    now, states = np.array(first, dtype=float), np.empty((CHUNK, len(first)))
    padded = np.pad(np.asarray(rows, dtype=float), [(0, -len(rows) % CHUNK), (0, 0)], mode="edge")
    chunk, results = np.empty((CHUNK, rows.shape[1])), np.empty((len(padded), result.numel()))
    buffer.set_arg(0, now.data)
    buffer.set_arg(1, chunk.data)
    buffer.set_res(0, states.data)
    for start in range(0, len(padded), CHUNK):
        chunk[:] = padded[start : start + CHUNK]
        buffer.set_res(1, results[start : start + CHUNK].data)
        evaluate()
        now[:] = states[-1]
    return results[: len(rows)]
