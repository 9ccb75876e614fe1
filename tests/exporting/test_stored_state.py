"""What a controller keeps over a power-off and a firmware update: records, raw states, and the wake."""

import re
import subprocess
from dataclasses import replace
from math import nan
from pathlib import Path

import numpy as np
import pytest

import casmhe
from casmhe.estimation.step import Step
from casmhe.exporting.c_state import layout_checksum
from casmhe.graph.settings import traced_for
from casmhe.screening.fault_codes import Fault
from tests import records
from tests.conftest import COMPILER
from tests.helpers import RICH
from tests.records import REFIT, WORN, in_service, taken_apart, worn
from tests.stored import FIXTURES

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("long_run"), pytest.mark.skipif(not COMPILER, reason="no cc")]
STRICT = "-std=c99 -O0 -ffp-contract=off -Wall -Wextra -Wno-unused-parameter -Werror -pedantic"
SANITISED = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
LOG, CUT = in_service(WORN, 3), 1100  # in the third drive
RECORD = (FIXTURES / "record-v1.bin").read_bytes()
EDITED = worn(RICH, capacity=1.1, resistance=0.7)
RAW = {"0.7.0": "double", "0.12.0": "single"}  # each after CUT rows, on x86-64, by the export of RICH


class Firmware:
    """One run of firmware.c."""

    def __init__(self, program):
        self._process = subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __call__(self, word, *arguments):
        words = (each.hex() if isinstance(each, bytes) else repr(float(each)) for each in arguments)
        print(word, *words, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        assert answer, "the firmware has stopped"
        return answer.split()

    def code(self, word, *arguments):
        return int(self(word, *arguments)[0])

    def bytes(self, word):
        code, text = self(word)
        assert code == "0"
        return bytes.fromhex(text)

    def run(self, log, origin_s=0):
        rows = zip(log["time_s"] - origin_s, log["current_a"], log["voltage_v"], strict=True)
        names = ["code", "soc", "soc_std", "r0_ohm", "faults", "capacity_ah", "offset_a"]
        return dict(zip(names, np.array([self("row", *row) for row in rows], dtype=float).T, strict=False))

    def close(self):
        self._process.communicate()
        assert self._process.returncode == 0


@pytest.fixture(scope="module")
def programs():
    return {}


@pytest.fixture
def firmware(programs, tmp_path_factory):
    """Start the firmware of an export, which is built once, with erased memory."""
    started = []

    def start(cell, method="robust", flags="", precision="double", **options):
        if (key := repr((cell, method, flags, precision, options))) not in programs:
            flags += f" {SANITISED}" if cell is REFIT else ""  # which takes three times as long to build
            folder = tmp_path_factory.mktemp("export")
            casmhe.export(cell, method, out=folder, precision=precision, **options)
            files = [Path(__file__).with_name("firmware.c"), "casmhe_estimator.c"]
            command = [COMPILER, *f"{STRICT} {flags} -I.".split(), *files, "-lm"]
            subprocess.run(command, cwd=folder, check=True)
            programs[key] = folder / "a.out"
        started.append(Firmware(programs[key]))
        started[-1]("erase")
        return started[-1]

    yield start
    for each in started:
        each.close()


def learned(firmware, *export, **options):
    old = firmware(*export, **options)
    old("init", nan)
    return old, old.run(LOG[:CUT])


def after_record(cell, record, log, off_s, method="robust"):
    estimator = casmhe.Estimator(cell, method)
    estimator.restore(record)
    estimator.wake(log["time_s"][0], off_s)
    return estimator.run(log)


def test_the_c_writes_the_record_that_python_does(firmware):
    estimator = casmhe.Estimator(RICH)
    estimator.run(LOG[:CUT])
    theirs, ours = taken_apart(learned(firmware, RICH)[0].bytes("save")), taken_apart(estimator.to_record())
    assert list(theirs) == list(ours) == [1, 2]
    for tag in ours:
        np.testing.assert_allclose(theirs[tag], ours[tag], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("cell", "precision"), [(REFIT, "single"), (RICH, "double")], ids=["refit", "same"])
def test_a_record_outlives_a_refit_and_another_precision(firmware, cell, precision):
    old, before = learned(firmware, RICH)
    record, new, rest = old.bytes("save"), firmware(cell, precision=precision), LOG[CUT : CUT + 300]
    assert new.code("restore", record + b"\xff" * 50) == 0
    assert new.code("limits", 3.0, 4.2) == 0
    assert new.code("wake", 0, 20) == 0
    after = new.run(rest, origin_s=rest["time_s"][0])
    assert before["capacity_ah"][-1] == pytest.approx(WORN.capacity_ah, rel=0.02)
    assert after["capacity_ah"][0] == pytest.approx(before["capacity_ah"][-1], rel=0.002)
    np.testing.assert_allclose(after["soc"], rest["true_soc"], atol=0.02)
    ours = after_record(cell, record, rest, 20)
    np.testing.assert_allclose(after["soc"], ours.soc, atol=1e-6 if precision == "double" else 1e-3)


@pytest.mark.parametrize("export", [(RICH, "double"), (REFIT, "single")], ids=lambda each: each[1])
def test_a_torn_or_foreign_record_is_refused_and_changes_nothing(firmware, export):
    board = firmware(export[0], precision=export[1])
    assert board.code("save") == 2
    board("init", 0.5)
    assert board.code("save") == 1
    board.run(LOG[:20])
    before = board.bytes("dump")
    for code, cases in ((1, records.torn(RECORD)), (2, records.foreign(RECORD))):
        assert {name: board.code("restore", each) for name, each in cases.items()} == dict.fromkeys(cases, code)
    assert {board.code("restore", RECORD[:size]) for size in range(len(RECORD))} == {1}
    assert board.bytes("dump") == before
    assert board.code("restore", RECORD) == 0
    restored = board.bytes("dump")
    assert board.code("restore", records.of_a_later_release(RECORD)) == 0 and board.bytes("dump") == restored


@pytest.mark.parametrize(("cell", "precision"), [(REFIT, "single"), (RICH, "double")], ids=["refit", "same"])
def test_the_c_and_python_refuse_the_same_records_and_go_on_from_the_rest(firmware, cell, precision):
    """Each has a valid checksum, and one word that is anything."""
    board, estimator, rng = firmware(cell, precision=precision), casmhe.Estimator(cell), np.random.default_rng(0)
    for _ in range(400):
        body, at = bytearray(RECORD[12:-4]), 4 * rng.integers((len(RECORD) - 16) // 4)
        body[at : at + 4] = rng.bytes(4) if rng.random() < 0.5 else np.float32(rng.normal(0, 3)).tobytes()
        try:
            estimator.restore(record := records.sealed(bytes(body)))
        except casmhe.InputError:
            assert board.code("restore", record) in (1, 2)
        else:
            assert board.code("restore", record) == 0
            soc = board.run(LOG[CUT : CUT + 4])["soc"]
            assert np.all((soc >= 0) & (soc <= 1))


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.filterwarnings("ignore:the capacity")
@pytest.mark.parametrize(("now_s", "off_s"), [(0, 600), (1e6, 5), (0, nan)])
def test_the_c_wakes_as_python_does(firmware, precision, now_s, off_s):
    cell = RICH if precision == "double" else REFIT
    board, estimator = firmware(cell, precision=precision), casmhe.Estimator(cell)
    board("init", nan)
    fresh = board.bytes("dump")
    assert board.code("wake", 0, 100) == 0 and board.bytes("dump") == fresh
    board.run(LOG[:60]), estimator.run(LOG[:60])
    before = board.bytes("dump")
    assert [board.code("wake", *bad) for bad in [(nan, 1), (0, -1), (np.inf, nan)]] == [1, 1, 1]
    assert board.bytes("dump") == before
    assert board.code("wake", now_s, off_s) == 0
    estimator.wake(now_s, off_s)
    rest = casmhe.Log(LOG[60:120].columns | {"time_s": now_s + 1 + LOG["time_s"][:60]})
    theirs = board.run(rest)
    assert theirs["faults"][0] == Fault.GAP
    np.testing.assert_allclose(theirs["soc"], estimator.run(rest).soc, atol=1e-6 if precision == "double" else 1e-3)


@pytest.mark.parametrize("origin_s", [-1.8e9, 1e5])
def test_a_restore_with_no_wake_takes_any_clock(firmware, origin_s):
    board, rest = firmware(REFIT, precision="single"), LOG[CUT + 10 : CUT + 60]
    assert board.code("restore", RECORD) == 0
    after = board.run(rest, origin_s)
    assert after["faults"][0] == Fault.GAP and not after["faults"][1:].any()
    np.testing.assert_allclose(after["soc"], after_record(REFIT, RECORD, rest, None).soc, atol=1e-3)


def test_a_raw_state_keeps_its_meaning_under_other_numbers(firmware):
    (old, before), new = learned(firmware, RICH, precision="double"), firmware(EDITED)
    new("load", old.bytes("dump"))
    assert new.code("limits", 3.0, 4.2) == new.code("save") == 2
    last = LOG[CUT - 1 : CUT]
    after = new.run(casmhe.Log(last.columns | {"voltage_v": np.array([nan])}))
    for name in ("soc", "capacity_ah", "offset_a", "r0_ohm"):
        assert after[name][0] == pytest.approx(before[name][-1], rel=1e-4), name
    rest = LOG[CUT : CUT + 300]
    np.testing.assert_allclose(new.run(rest)["soc"], rest["true_soc"], atol=0.015)

    new("load", old.bytes("dump"))
    assert new.code("wake", 0, 1) == 0
    theirs, ours = (np.array(each("limits", 3.0, 4.2), dtype=float) for each in (old, new))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize(
    "method",
    [casmhe.ekf(free="all"), casmhe.parallel(horizon=12, every=2, free="constants", fast=casmhe.ekf(), solver="rti")],
    ids=["all", "constants"],
)
def test_the_papers_curves_keep_their_meaning_too(firmware, method):
    old, new = (firmware(cell, method, "-DNO_HEALTH") for cell in (RICH, EDITED))
    old("init", 0.97)
    before = old.run(LOG[:100])
    new("load", old.bytes("dump"))
    blind = casmhe.Log(LOG[99:100].columns | {"voltage_v": np.array([nan])})
    assert new.run(blind)["r0_ohm"][0] == pytest.approx(before["r0_ohm"][-1], rel=0.03)  # a shift keeps only the mean
    assert new.code("restore", old.bytes("save")) == 0
    assert new.code("wake", LOG["time_s"][99], 0) == 0
    assert new.run(blind)["r0_ohm"][0] == pytest.approx(before["r0_ohm"][-1], rel=0.15)


@pytest.mark.parametrize("release", RAW)
@pytest.mark.parametrize("cell", [RICH, EDITED], ids=["same", "edited"])
def test_a_raw_state_of_a_release_is_taken_up_and_keeps_its_capacity(firmware, release, cell):
    board, rest = firmware(cell, precision=RAW[release]), LOG[CUT : CUT + 50]
    board("load", (FIXTURES / f"raw-state-{release}.bin").read_bytes())
    after = board.run(rest)
    assert not after["code"].any()
    assert after["capacity_ah"][0] == pytest.approx(WORN.capacity_ah, rel=0.02)
    assert after["soc"][0] == pytest.approx(rest["true_soc"][0], abs=0.02)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_raw_state_goes_on_exactly_with_its_tail_or_without(firmware, precision):
    old, _ = learned(firmware, RICH, precision=precision)
    state, record, expected = old.bytes("dump"), old.bytes("save"), old.run(LOG[CUT : CUT + 50])
    with traced_for(precision):
        mark = layout_checksum(Step(RICH, casmhe.robust()), precision)
    tailless = mark.to_bytes(4, "little") + state[4 : -32 if precision == "double" else -16]
    for stored in (state, tailless):
        new = firmware(RICH, precision=precision)
        new("load", stored)
        assert new.bytes("save") == record
        np.testing.assert_array_equal(new.run(LOG[CUT : CUT + 50])["soc"], expected["soc"])


def test_a_raw_state_with_other_padding_is_refused_and_left_as_it_is(firmware):
    flags = "-fpack-struct=4"
    boards = firmware(RICH, "ekf"), firmware(RICH, "ekf", flags)
    mark = layout_checksum(Step(RICH, casmhe.ekf()), "double").to_bytes(4, "little")
    for writer, reader in (boards, reversed(boards)):
        writer("init", nan), writer.run(LOG[:20])
        state = writer.bytes("dump")
        for stored in (state, mark + state[4:-28]):
            reader("init", nan), reader("load", stored)
            before = reader.bytes("dump")
            codes = [reader.code(*each) for each in [("row", 1e3, 0, 4), ("wake", 0, 1), ("limits", 3, 4.2), ("save",)]]
            assert codes == [2] * 4 and reader.bytes("dump") == before


def test_the_mark_does_not_depend_on_the_cells_numbers(tmp_path):
    marks = set()
    for cell in (RICH, EDITED, replace(RICH, hysteresis=None)):
        casmhe.export(cell, "ekf", out=tmp_path)
        marks.add(re.search(r"CASMHE_LAYOUT (0x[0-9a-f]{8})u\n", (tmp_path / "casmhe_estimator.h").read_text())[1])
    assert len(marks) == 2


def test_the_c_of_a_string_restores_wakes_and_saves_each_cell_as_python_does(firmware):
    record = (FIXTURES / "record-v1-string.bin").read_bytes()
    board = firmware(REFIT, "ekf", "-DSTRING", pack="4s", cell_voltages=True)
    estimator = casmhe.Estimator(REFIT, "ekf", pack="4s")
    assert board.code("restore", record) == 0 and board.code("wake", 5000, 100) == 0
    estimator.restore(record), estimator.wake(5000, 100)
    values = board.bytes("show")
    np.testing.assert_allclose(np.frombuffer(values), estimator._engine.runner.state, rtol=1e-9, atol=1e-15)
    theirs, ours = taken_apart(board.bytes("save")), taken_apart(record)
    assert list(theirs) == [1, 2, 3, 256, 257, 258, 259]
    for tag in list(theirs)[2:]:
        np.testing.assert_allclose(theirs[tag], ours[tag], rtol=1e-6)
    assert board.code("restore", records.edited(record, 1, -1, tag=259)) == 2
    assert board.code("restore", records.put_together({tag: ours[tag] for tag in list(ours)[:-1]})) == 1
    assert board.code("restore", RECORD) == 2
    assert board.bytes("show") == values
