"""Read a log from a pipe, a row at a time."""

from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from casmhe.errors import InputError
from casmhe.io.logs import Hints
from casmhe.io.reading import sign, sources, table
from casmhe.io.reading.parser import Parser

JUDGED_ROWS = 200  # after these, the voltage is held against the sign of the current


def stream_rows(
    pipe: IO[bytes], hints: Hints, from_date: Callable[[float], float]
) -> Iterator[tuple[float, float, float, float]]:
    """Time, current, voltage and temperature of each line as it arrives. Nothing is inferred from later rows."""
    parser = Parser(table.from_text(sources.lines(pipe), hints.columns), hints.columns, hints.units)
    factor, _ = sign.declared(hints.current_sign, parser.maker)
    if not factor:
        raise InputError(f"the sign of the current cannot be told from a pipe; give {sign.FLAG}")
    early = []
    for count, block in enumerate(parser.blocks(1), 1):
        (first, second), current_a = block["time"][0].tolist(), float(block["current"][0])
        if first != second:
            raise InputError(f"line {block['line'][0]}: in a pipe, write dates as YYYY-MM-DD")
        if count <= JUDGED_ROWS:
            early.append(block | {"time": block["time"][:, 0]})
        if count == JUDGED_ROWS:
            sign.settle({k: np.concatenate([b[k] for b in early]) for k in block}, hints.current_sign, parser.maker)
        discharging = parser.maker != "casmhe" and "state" in block and block["state"][0] > 0
        yield (
            from_date(first) if parser.time_is == "date" else first,
            abs(current_a) if discharging else factor * current_a,
            float(block["voltage"][0]),
            float(block.get("temperature", [np.nan])[0]),
        )
