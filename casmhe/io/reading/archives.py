"""Take a log out of a gzip or a zip file, and stop as soon as what comes out can be no log."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from casmhe.errors import InputError
from casmhe.io.reading.notes_and_warnings import Remarks, listed
from casmhe.io.reading.size_limits import check_size
from casmhe.io.reading.text_lines import MAX_LINE

BLOCK_BYTES = 1 << 20
MAX_LINE_BYTES = 4 * MAX_LINE  # no encoding takes more for a character
MAX_BLANK_BYTES = 8 << 20  # a spreadsheet may leave a million empty lines
_LITTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)
_NO_LOG = re.compile(r"(^|/)(readme|licen[cs]e)(\.\w+)?$|\.(md|pdf|png|jpe?g|dbc|mps)$", re.IGNORECASE)
_OF_WORKBOOK = re.compile(r"\[Content_Types\]\.xml|xl/(workbook\.|worksheets/).*|META-INF/manifest\.xml")


class EndlessTextCheck:
    """A check of text, a block at a time, for a line that never ends and for blank lines that never do."""

    def __init__(self) -> None:
        self._line, self._line_bytes, self._blank_bytes = 1, 0, 0

    def take(self, block: bytes) -> None:
        last_end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        self._line += block.count(b"\n") or block.count(b"\r")
        self._line_bytes = self._line_bytes + len(block) if last_end < 0 else len(block) - last_end - 1
        self._blank_bytes = 0 if block.strip(b" \r\n\0") else self._blank_bytes + len(block)
        if self._line_bytes > MAX_LINE_BYTES:
            raise InputError(f"line {self._line} is over {MAX_LINE:,} characters long; give a text table")
        if self._blank_bytes > MAX_BLANK_BYTES:
            raise InputError(f"it holds over {MAX_BLANK_BYTES >> 20} MiB of blank lines on end; give a text table")


@contextmanager
def writing_temporary() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"it cannot be written to the temporary folder ({error.strerror or error})"
        raise InputError(f"{cause}; free some space there, or set TMPDIR to another") from None


def spooled(blocks: Iterable[bytes]) -> IO[bytes]:
    """Gather blocks in a temporary file, so that memory stays small. The caller closes it."""
    import tempfile

    file = tempfile.SpooledTemporaryFile(8 << 20)  # noqa: SIM115
    try:
        for block in blocks:
            with writing_temporary():
                file.write(block)
                file.flush()
    except BaseException:
        with suppress(OSError):  # closing tries the failed write again
            file.close()
        raise
    return file


def gzip_blocks(file: IO[bytes], remarks: Remarks) -> Generator[bytes, None, None]:
    """Yield what a gzip file holds; of a cut-off one, as much as there is."""
    try:
        with gzip.open(file) as archive:
            while block := archive.read1(BLOCK_BYTES):
                yield block
    except EOFError:
        remarks.warn("the gzip file is cut off; reading as much as there is")
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"its gzip data is damaged ({error}); copy or export it again") from None


def kind_of_zip(file: IO[bytes]) -> str:
    """Tell a workbook and Neware's ndax, which are zip files too, from a plain zip."""
    with _reading_zip(file) as archive:
        members = archive.infolist()
    if any(_OF_WORKBOOK.fullmatch(member.filename) for member in members):
        return "workbook"
    if not any(member.filename == "data.ndc" for member in members):
        return "zip"
    check_size(sum(member.file_size for member in members))
    for member in members:
        _check_packing(member)
    return "ndax"


def zip_blocks(file: IO[bytes], remarks: Remarks) -> Generator[bytes, None, None]:
    """Yield the one log that a zip file holds."""
    with _reading_zip(file) as archive:
        member = _only_log(archive.infolist())
        _check_packing(member)
        remarks.notes.append(f"zip: {member.filename}")
        with archive.open(member) as content:
            while block := content.read(BLOCK_BYTES):
                yield block


def _only_log(members: list[zipfile.ZipInfo]) -> zipfile.ZipInfo:
    files = [member for member in members if not _LITTER.search(member.filename.replace("\\", "/"))]
    logs = [member for member in files if not _NO_LOG.search(member.filename)] or files
    if not logs:
        raise InputError("it is a zip file that holds no file; give a log")
    if len(logs) > 1:
        names = listed([repr(member.filename) for member in logs])
        raise InputError(f"it is a zip file that holds {len(logs)} files: {names}; unzip it, and give one")
    return logs[0]


def _check_packing(member: zipfile.ZipInfo) -> None:
    if member.flag_bits & 1:
        raise InputError("it is an encrypted zip file; unzip it with its password, and give the log")
    # Python sets no bound on the memory that one block of bzip2 or LZMA unpacks to.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("it is a zip file packed by another method than Deflate; unzip it, and give the log")


@contextmanager
def _reading_zip(file: IO[bytes]) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except InputError:
        raise
    except Exception as error:  # zipfile raises almost any type on a damaged file
        cause = f"it is a zip file or a workbook that is damaged or cut off ({str(error) or 'it ends early'})"
        raise InputError(f"{cause}; copy or export it again") from None
