import numpy as np
import pytest

import casmhe
from tests.io.reading.binary.built import START, A, C, T, V, assert_right, mpr, needs
from tests.io.written import notes

pytestmark = [needs("mpr"), pytest.mark.usefixtures("in_process")]
pytestmark += [pytest.mark.filterwarnings("error::casmhe.CasmheWarning")]


def test_current_temperature_and_date(read):
    log = read(mpr(ewe=V, i=-1e3 * A, temperature=C))
    assert_right(log)
    np.testing.assert_allclose(log["temperature_c"], C, atol=1e-5)
    assert log.origin_s == START.timestamp()
    assert "charge is positive, as BioLogic writes it" in notes(log)


def test_a_cycling_file_has_only_the_charge_of_each_row(read):
    holds_voltage = T >= 50  # its control value is then in volts
    mode, control = np.where(holds_voltage, 2, np.where(A, 1, 3)), np.where(holds_voltage, V, -1e3 * A)
    log = read(mpr(mode=mode, control=control, ewe=V, dq=-A / 3.6))
    assert_right(log)
    assert "worked out from 'dq/mA.h'" in notes(log)


def test_a_rest_has_no_current_and_anything_else_needs_one(read):
    assert not read(mpr(mode=3 + 0 * T, ewe=V))["current_a"].any()
    with pytest.raises(casmhe.InputError, match="no current was measured"):
        read(mpr(mode=2 + 0 * T, ewe=V))


def test_with_a_reference_electrode_the_voltage_is_that_between_the_others(read):
    data = mpr(ewe=V + 0.1, ece=0.1 + 0 * T, i=-1e3 * A)
    assert_right(read(data))
    np.testing.assert_allclose(read(data, columns={"voltage": "Ewe/V"})["voltage_v"], V + 0.1, atol=1e-6)


@pytest.mark.parametrize("date", [b"05/31/24", b"31/05/24"])
def test_dates_that_galvani_rejects_do_not_cost_the_records(read, date):
    assert_right(read(mpr(date, ewe=V, i=-1e3 * A)))


def test_a_column_that_galvani_does_not_know(read):
    with pytest.raises(casmhe.InputError, match=r"Column ID 9999.*export it as text"):
        read(mpr(ewe=V, i=-1e3 * A, unknown=T))
