"""What holds for every binary format."""

import gzip
import io
import pickle
import struct
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pytest

import casmhe
from casmhe.fleets import worker
from casmhe.io.logs import read_file
from casmhe.io.reading.binary import reader_process
from casmhe.io.reading.binary.formats import FORMATS
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.methods import resolve
from tests.io import written
from tests.io.reading.binary import built
from tests.io.reading.binary.built import A, T, V, assert_right, needs, zipped
from tests.io.reading.binary.test_ardupilot import flight

FILES = {
    "nda": built.nda,
    "ndax": built.ndax,
    "mpr": lambda: built.mpr(ewe=V, i=-1e3 * A),
    "mdf": lambda: built.mdf((T, {"Current": (A, "A"), "Voltage": (V, "V")})),
    "ulg": lambda: built.ulg((2 * A, V, np.zeros((len(T), 4)))),
    "bin": flight,
}
EACH = [pytest.param(kind, marks=needs(kind)) for kind in FILES]


@pytest.mark.parametrize(
    ("kind", "extra"),
    [("nda", "neware"), ("ndax", "neware"), ("mpr", "biologic"), ("mdf", "mdf"), ("ulg", "px4"), ("bin", "ardupilot")],
)
def test_without_the_extra_the_message_names_it(read, monkeypatch, kind, extra):
    data = b"MDF     4.10    " + bytes(100) if kind == "mdf" else FILES[kind]()
    monkeypatch.setitem(sys.modules, FORMATS[kind].library, None)
    for packed in (data, gzip.compress(data), zipped({"log.csv": data})):
        with pytest.raises(casmhe.InputError, match=rf"casmhe's extra \[{extra}\]"):
            read(packed)


@pytest.mark.parametrize("title", ["NEWARE export", "MDF     4.10 as text", "BIO-LOGIC MODULAR FILE"])
def test_a_text_may_start_with_a_formats_name(read, title):
    written.assert_right(read(f"{title}\n{written.CLEAN}"))


def test_reading_text_loads_none_of_the_libraries(tmp_path):
    (tmp_path / "log").write_text(written.CLEAN)
    code = "import casmhe, sys; casmhe.read_log(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code, tmp_path / "log"], capture_output=True, text=True).stdout
    assert "casmhe.io.logs" in loaded.split()
    assert not {"canmatrix", "polars", *(known.library for known in FORMATS.values())} & set(loaded.split())


@pytest.mark.slow
@pytest.mark.parametrize("kind", EACH)
def test_packed_bytes_are_read_and_leave_no_file_behind(kind, tmp_path, monkeypatch):
    data = zipped({"logs/1.gz": gzip.compress(FILES[kind]())})
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    remarks = Remarks()
    log = read_file(io.BytesIO(data), "log", Hints(dbc="car.dbc"), remarks)
    np.testing.assert_allclose(log["current_a"], 2 * A if kind == "ulg" else A, atol=1e-5)
    assert [warning.endswith("--dbc is not used") for warning in remarks.warnings] == [True]
    assert not list((tmp_path / "temporary").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("kind", EACH)
def test_a_cut_or_damaged_file_is_read_or_refused_in_one_line(read, capfd, monkeypatch, kind):
    monkeypatch.setattr(reader_process, "LEAST_WAIT_S", 15)
    data, random = FILES[kind](), np.random.default_rng(0)
    cut = [data[:size] for size in (70, len(data) // 2, len(data) - 9)]
    for damaged in cut + [data[:at] + random.bytes(40) + data[at + 40 :] for at in random.integers(20, len(data), 3)]:
        try:
            with warnings.catch_warnings(action="ignore"):
                assert np.isfinite(read(damaged)["time_s"]).all()
        except casmhe.InputError as error:
            assert str(error).startswith("log: ")
            assert "\n" not in str(error)
    assert capfd.readouterr() == ("", "")


@needs("bin")
def test_what_a_library_prints_stays_unseen(read, capfd):
    data = flight()
    with pytest.warns(casmhe.CasmheWarning, match="damaged"):
        assert_right(read(data[:89] + bytes(100) + data[89:]), cells=2)  # pymavlink reports each byte, from C
    assert capfd.readouterr() == ("", "")


@needs("mdf")
def test_a_library_that_never_returns_is_stopped(read, monkeypatch):
    data = bytearray(FILES["mdf"]())
    group = data.index(b"##DG")
    struct.pack_into("<Q", data, group + 24, group)  # the next group is the same one
    monkeypatch.setattr(reader_process, "LEAST_WAIT_S", 2)
    with pytest.raises(casmhe.InputError, match="did not finish in 2 s"):
        read(bytes(data))


@needs("mdf")
@pytest.mark.usefixtures("in_process")
def test_a_worker_needs_no_dbc_file_of_its_own(tmp_path):
    (tmp_path / "car.dbc").write_text(built.DBC, encoding="cp1252")
    sent = pickle.dumps(worker.Options(resolve(None), None, False, {"dbc": tmp_path / "car.dbc"}, None))
    (tmp_path / "car.dbc").unlink()
    assert_right(worker._read(pickle.loads(sent), "log", built.mdf_of_frames(A), Remarks()))


@needs("mdf")
@pytest.mark.slow
def test_a_fleet_runs_again_if_its_dbc_has_changed(tmp_path):
    (tmp_path / "log.mf4").write_bytes(built.mdf_of_frames(A))

    def run(text):
        (tmp_path / "car.dbc").write_text(text, encoding="utf-8")
        keywords = {"out": tmp_path / "out", "workers": 1, "read_options": {"dbc": tmp_path / "car.dbc"}}
        (row,) = casmhe.fleet([tmp_path / "log.mf4"], "panasonic-18650pf", **keywords).itertuples()
        return row.status, row.skipped

    halved = built.DBC.replace("(0.1,0)", "(0.05,0)")
    assert [run(built.DBC), run(built.DBC), run(halved)] == [("ok", False), ("ok", True), ("ok", False)]
