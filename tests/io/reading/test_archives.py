import errno
import gzip
import io
import tempfile
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import casmhe
from casmhe.io import logs
from casmhe.io.reading import file_formats, size_limits
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from tests.io.reading.binary.built import zipped
from tests.io.written import CLEAN, A, T, V, assert_right

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
TEXT = CLEAN.encode()
PACKERS = {"gzip": lambda data: gzip.compress(data, 1), "zip": lambda data: zipped({"log.csv": data})}


def test_a_zip_with_one_log_among_litter(read, tmp_path):
    litter = dict.fromkeys(["day/", "__MACOSX/day/._log.csv", "day/.DS_Store", "README.txt", "car.dbc"], "")
    log = read(zipped(litter | {"day/log.csv": TEXT}))
    assert_right(log)
    assert "zip: day/log.csv" in log.notes
    with logs.open_log(str(tmp_path / "log"), Hints()) as opened:
        assert_right(opened)


@pytest.mark.filterwarnings("error:.*load_merged_cells:DeprecationWarning")
def test_containers_inside_each_other(read):
    book = io.BytesIO()
    pd.DataFrame({"time_s": T, "current_a": A, "voltage_v": V}).to_excel(book, index=False)
    assert_right(read(zipped({"log.xlsx": book.getvalue()})))
    assert_right(read(zipped({"log.csv.gz": gzip.compress(TEXT)}, zipfile.ZIP_STORED)))
    assert_right(read(gzip.compress(zipped({"log.csv": TEXT}))))


def encrypted():
    data = bytearray(zipped({"log.csv": TEXT}))
    data[data.index(b"PK\x01\x02") + 8] |= 1
    return bytes(data)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "holds 2 files: 'a.csv', 'b.csv'; unzip it"),
        (zipped({}), "holds no file"),
        (zipped({"folder/": ""}), "holds no file"),
        (zipped({"log.csv": ""}), "empty"),
        (encrypted(), "encrypted"),
        (zipped({"log.csv": TEXT}, zipfile.ZIP_BZIP2), "another method than Deflate"),
        (zipped({"log.csv": TEXT})[:-30], "damaged or cut off"),
        (zipped({"log.csv": TEXT}, zipfile.ZIP_STORED).replace(b"3.", b"4.", 1), "damaged or cut off.*CRC"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(TEXT)))), "archives inside each other"),
    ],
    ids=range(9),
)
def test_an_archive_that_gives_no_log(read, content, words):
    with pytest.raises(casmhe.InputError, match=words):
        read(content)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.integers(4, len(zipped({"log.csv": TEXT}))), st.binary(min_size=1, max_size=4))
def test_a_damaged_zip_is_read_right_or_refused(at, junk):
    data = zipped({"log.csv": TEXT})
    try:
        log = logs.read_file(io.BytesIO(data[:at] + junk + data[at + len(junk) :]), "log", Hints(), Remarks())
    except casmhe.InputError as error:
        assert "zip file" in str(error)
    else:
        assert_right(log)


def test_the_size_limit_counts_what_a_zip_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(size_limits.check_size, "__defaults__", (1000, "bytes"))
    for name in ("log.csv", "data.ndc"):
        with pytest.raises(casmhe.InputError, match="limit"):
            read(zipped({name: b"1\n" * 5000}))


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize(
    ("start", "filling", "words"),
    [
        (b"", b"x", "line 1 is over 1,048,576 characters"),
        (TEXT, b"1,", "line 62 is over"),
        (TEXT, b"\0", "line 62 is over"),
        (TEXT, b"\r\n", "blank lines"),
    ],
    ids=["line", "line after rows", "zeros", "blank lines"],
)
def test_endless_text_is_refused_before_it_is_all_unpacked(packer, start, filling, words):
    data = PACKERS[packer](start + filling * ((16 << 20) // len(filling)))
    # With the last quarter spoilt, a reader that got so far would give another cause.
    spoilt = data[: len(data) * 3 // 4] + b"\xff" * 100 + data[len(data) * 3 // 4 + 100 :]
    with pytest.raises(casmhe.InputError, match=words), file_formats.opened(io.BytesIO(spoilt), Remarks()):
        pass


def test_a_binary_file_needs_no_line_ends():
    data = b"PAR1" + bytes(10 << 20)
    with file_formats.opened(io.BytesIO(gzip.compress(data, 1)), Remarks()) as (kind, file):
        assert (kind, file.read() == data) == ("parquet", True)


@pytest.mark.parametrize("packer", PACKERS)
def test_a_full_temporary_folder(read, monkeypatch, packer):
    def write(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile.SpooledTemporaryFile, "write", write)
    with pytest.raises(casmhe.InputError, match=r"temporary folder \(No space left on device\).*TMPDIR"):
        read(PACKERS[packer](TEXT))
