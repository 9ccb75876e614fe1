"""Read a datasheet's OCV table."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from casmhe.errors import InputError
from casmhe.io.files import PathLike, read_errors
from casmhe.io.reading import file_formats, values, workbooks
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.text_lines import SEPARATORS, split, text_chunks


def read_ocv_table(path: PathLike) -> tuple[list[float], list[float]]:
    """Read SOC as fractions and OCV in volts from the rows of two numbers, which may be in percent and mV."""
    remarks = Remarks(at_once=True)
    with read_errors(path), Path(path).open("rb") as raw, file_formats.opened(raw, remarks) as (kind, file):
        if kind == "workbook":
            rows = [row for sheet in workbooks.sheets(file).values() for row in sheet]
        else:
            lines = [line.replace("%", "") for chunk in text_chunks(file) for _, line in chunk]
            rows = [split(line, next((s for s in SEPARATORS if s in line), ",")) for line in lines]
    mark, points = values.decimal_mark(cell for row in rows for cell in row), []
    for row in rows:
        with suppress(ValueError):  # a title or a header
            point = [values.number(cell, mark or ("," if "," in str(cell) else "."))[0] for cell in row if cell != ""]
            if point:
                points.append(point)
    if not points or any(len(point) != 2 for point in points):
        raise InputError(f"{path} is no OCV table; give two columns, SOC and then voltage")
    soc, ocv = np.array(points).T
    if soc.min() > 1.5 and ocv.min() < soc.min():  # the voltage comes first
        soc, ocv = ocv, soc
    return (soc / (100 if soc.max() > 2 else 1)).tolist(), (ocv / (1000 if ocv.max() > 1000 else 1)).tolist()
