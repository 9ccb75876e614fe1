"""Read the vectors of a MATLAB file as tables."""

import struct
import zlib
from collections.abc import Iterator, Mapping, Sized
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from casmhe.errors import InputError
from casmhe.io.reading.headers import as_labels
from casmhe.io.reading.size_limits import check_size
from casmhe.io.reading.table import Table, from_columns


def is_version_4(head: bytes) -> bool:
    """Recognise a format with no magic number by its first variable: type, shape, whether complex, and name."""
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, is_complex, letters = struct.unpack(order + "5I", head[:20])
        if kind < 5000 and is_complex < 2 and letters > 1 and head.find(0, 20) == 19 + letters:
            return True
    return False


def tables(file: IO[bytes]) -> list[Table]:
    return [part for item in _vectors(file).items() for part in _by_length(*item)]


def _by_length(path: str, vectors: Mapping[str, Sized]) -> Iterator[Table]:
    for length in dict.fromkeys(map(len, vectors.values())):
        columns = {name: vector for name, vector in vectors.items() if len(vector) == length}
        yield from_columns(path, columns, as_labels(name for name in vectors if name not in columns))


def _vectors(file: IO[bytes]) -> dict[str, dict[str, NDArray[Any]]]:
    """Return the vectors among the file's own variables, and those of each struct in it, by its path."""
    from scipy.io import loadmat

    try:
        if file.read(6) == b"MATLAB":  # version 4 has no such text, and no compression
            file.seek(0)
            check_size(_unpacked_matlab_bytes(file))
        file.seek(0)
        content = loadmat(file, simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # scipy raises almost any type on a damaged file
        raise InputError(f"it is no readable MATLAB file ({error}); save it again with -v7") from None
    found, nested = {}, [("", content)]
    for path, value in nested:
        if isinstance(value, dict):  # a struct
            nested += [(f"{path}.{name}".lstrip("."), part) for name, part in value.items()]
            vectors = {name: v for name, v in value.items() if isinstance(v, np.ndarray) and v.ndim == 1}
            found[path or "variables"] = vectors
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
            parts = enumerate(value, 1)  # only those are kept that may hold a struct
            nested += [(f"{path}({n})", part) for n, part in parts if isinstance(part, dict | list | np.ndarray)]
    return found


def _unpacked_matlab_bytes(file: IO[bytes]) -> int:
    """Sum the sizes of the variables. A compressed one states its size in its first eight bytes."""
    order, total = "<" if file.read(128)[126:] == b"IM" else ">", 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        start = file.tell()
        is_compressed = kind == 15
        tag = zlib.decompressobj().decompress(file.read(4096), 8) if is_compressed else tag
        total += struct.unpack(order + "II", tag)[1]
        file.seek(start + size)
    return total
