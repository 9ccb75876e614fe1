"""Read a DBC file, which says where the signals lie in CAN frames."""

from pathlib import Path
from typing import Any

from casmhe.errors import InputError
from casmhe.io.files import PathLike, read_errors

MAX_DBC_BYTES = 64 << 20


def read_dbc(path: PathLike) -> bytes:
    with read_errors(path), Path(path).open("rb") as file:
        content = file.read(MAX_DBC_BYTES + 1)
    if len(content) > MAX_DBC_BYTES:
        raise InputError(f"{path} is over {MAX_DBC_BYTES >> 20} MiB, so it is no DBC file; check the path")
    return content


def can_matrix(content: bytes, name: str) -> Any:
    """Parse the content as a DBC, whatever its name."""
    from canmatrix import formats

    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    try:
        matrix = formats.loads_flat(text.encode(), import_type="dbc", dbcImportEncoding="utf-8")
    except Exception:  # canmatrix raises almost any type on other text
        matrix = None
    if matrix is None or not matrix.frames:
        raise InputError(f"{name} describes no CAN messages; give a DBC file with --dbc")
    return matrix
