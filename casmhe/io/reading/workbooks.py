"""Read the sheets of a workbook as grids of cells."""

import inspect
import re
import zipfile
import zlib
from typing import IO, Any

from casmhe.errors import InputError
from casmhe.io.reading.size_limits import MAX_SHEET_CELLS, check_size


def sheets(file: IO[bytes]) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(file):
            _check_archive(zipfile.ZipFile(file))
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        sheet = book.get_sheet_by_name
        # Newer releases warn without this keyword, and older ones do not know it.
        options = {key: False for key in inspect.signature(sheet).parameters if key == "load_merged_cells"}
        return {name: sheet(name, **options).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(f"it is no readable workbook ({error}); unzip it, or export it again") from None


def _check_archive(archive: zipfile.ZipFile) -> None:
    """Check the size of each sheet. It is read as a full grid, so one far cell could take all memory."""
    check_size(sum(entry.file_size for entry in archive.infolist()))
    for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
        xml = archive.read(name)
        letters = max(set(re.findall(rb'\sr="([A-Z]+)', xml)), key=lambda text: (len(text), text), default=b"A")
        last_row = max(map(int, set(re.findall(rb'\sr="[A-Z]*(\d{1,9})"', xml))), default=1)
        check_size(sum((c - 64) * 26**i for i, c in enumerate(reversed(letters))) * last_row, MAX_SHEET_CELLS, "cells")
