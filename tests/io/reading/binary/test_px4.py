import io

import numpy as np
import pytest

import casmhe
from tests.io.reading.binary.built import START, A, C, T, V, needs, ulg
from tests.io.written import notes

pytestmark = [needs("ulg"), pytest.mark.usefixtures("in_process")]
pytestmark += [pytest.mark.filterwarnings("error::casmhe.CasmheWarning")]
FLOWN_A = np.where(A < 0, -0.5, A)  # -1 is PX4's code for unknown
NO_CELLS = np.zeros((len(T), 4))
CELLS = np.column_stack([V - 0.01, V, V + 0.01, 0 * V])


def test_a_log_that_pyulog_has_written(read):
    from pyulog import ULog

    written = io.BytesIO()
    ULog(io.BytesIO(ulg((FLOWN_A, 3 * V, CELLS)))).write_ulog(written)
    log = read(written.getvalue())
    expected = {"time_s": T, "current_a": FLOWN_A, "voltage_v": 3 * V, "temperature_c": C}
    expected |= {"cell1_v": V - 0.01, "cell2_v": V, "cell3_v": V + 0.01}
    assert set(log.columns) == set(expected)
    for name, readings in expected.items():
        np.testing.assert_allclose(log[name], readings, atol=1e-5)
    assert log.origin_s == START.timestamp()
    assert "discharge is positive, as PX4 writes it" in notes(log)


def test_without_gps_the_time_counts_from_the_start_of_the_autopilot(read):
    log = read(ulg((FLOWN_A, V, NO_CELLS), has_gps=False))
    assert log.origin_s is None
    np.testing.assert_allclose(log["time_s"], 100 + T)


def test_cells_that_are_only_shares_of_the_pack_are_left_out(read):
    assert "cell1_v" not in read(ulg((FLOWN_A, 4 * V, np.column_stack([V] * 4)))).columns


def test_unknown_readings_are_missing(read):
    log = read(ulg((A, np.where(T < 3, 0.02, V), NO_CELLS)))
    np.testing.assert_array_equal(np.isnan(log["current_a"]), A == -1)
    np.testing.assert_array_equal(np.isnan(log["voltage_v"]), T < 3)
    with pytest.raises(casmhe.InputError, match="no current was measured"):
        read(ulg((-1 + 0 * T, V, NO_CELLS)))
    with pytest.warns(casmhe.CasmheWarning, match="reads 0 throughout"):
        read(ulg((0 * T, V, NO_CELLS)))


def test_several_batteries(read):
    data = ulg((FLOWN_A, V, NO_CELLS), (2 * A, 2 * V, NO_CELLS), (-1 + 0 * T, V, NO_CELLS))
    with pytest.warns(casmhe.CasmheWarning, match="reading table 'battery 0', not 'battery 1'; choose with --sheet"):
        assert "left out: battery 2" in notes(read(data))
    np.testing.assert_allclose(read(data, sheet="1")["current_a"], 2 * A)
    with pytest.raises(casmhe.InputError, match="no current was measured: battery 2"):
        read(data, sheet="2")


def test_another_field_can_be_named(read):
    log = read(ulg((FLOWN_A, V, NO_CELLS)), columns={"current": "current_filtered_a"})
    np.testing.assert_allclose(log["current_a"], FLOWN_A / 2)


def test_a_log_without_a_battery(read):
    with pytest.raises(casmhe.InputError, match="no battery_status messages"):
        read(ulg())
