"""Read a datasheet's OCV table."""

from pathlib import Path

import numpy as np

from casmhe.errors import InputError
from casmhe.io.files import PathLike
from casmhe.io.reading import containers, sources, text, values
from casmhe.io.reading.passages import passages
from casmhe.io.reading.remarks import Remarks


def read_ocv_table(path: PathLike) -> tuple[list[float], list[float]]:
    """SOC as fractions and OCV in volts, from the rows that are two numbers. They may be in percent and mV."""
    remarks = Remarks(at_once=True)
    try:
        with Path(path).open("rb") as raw, sources.opened(raw, remarks) as (kind, file):
            if kind == "workbook":
                rows = [row for sheet in containers.sheets(file).values() for row in sheet]
            else:
                lines = [line.replace("%", "") for passage in passages(file) for _, line in passage]
                rows = [text.split(line, next((s for s in text.SEPARATORS if s in line), ",")) for line in lines]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    mark, points = values.decimal_mark(cell for row in rows for cell in row), []
    for row in rows:
        try:
            points.append(
                [values.number(cell, mark or ("," if "," in str(cell) else "."))[0] for cell in row if cell != ""]
            )
        except ValueError:
            continue  # a title or a header
    points = [point for point in points if point]
    if not points or any(len(point) != 2 for point in points):
        raise InputError(f"{path} is no OCV table; give two columns, SOC and then voltage")
    soc, ocv = np.array(points).T
    if soc.min() > 1.5 and ocv.min() < soc.min():  # the voltage comes first
        soc, ocv = ocv, soc
    return (soc / (100 if soc.max() > 2 else 1)).tolist(), (ocv / (1000 if ocv.max() > 1000 else 1)).tolist()
