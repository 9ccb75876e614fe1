import numpy as np
import pytest

import casmhe
from tests.io.reading.binary.built import START, A, C, T, V, assert_right, dataflash, needs
from tests.io.written import notes

pytestmark = [needs("bin"), pytest.mark.usefixtures("in_process")]
pytestmark += [pytest.mark.filterwarnings("error::casmhe.CasmheWarning")]
US = (1e6 * (100 + T)).astype(int)
MV = np.round(1e3 * V).astype(int)
GPS_S = START.timestamp() - 315_964_800 + 18  # since 6 January 1980, with no leap seconds


def flight(current_a=A, instance="Inst"):
    layouts = {
        "GPS": ("QIH", "TimeUS,GMS,GWk"),
        "BAT": ("QBfffc", f"TimeUS,{instance},Volt,VoltR,Curr,Temp"),
        "BCL": ("QBfHHH", "TimeUS,Instance,Volt,V1,V2,V3"),
    }
    messages = []
    for row, us in enumerate(US):
        messages.append(("BAT", us, 0, 2 * V[row], 8, current_a[row], round(100 * C[row])))
        messages.append(("BCL", us, 0, 2 * V[row], MV[row] - 9, MV[row] + 11, 0))
        week, second = divmod(int(GPS_S) + row, 604_800)
        messages.append(("GPS", us, *((1000 * second, week) if row > 20 else (0, 0))))
    return dataflash(layouts, messages)


@pytest.mark.parametrize("instance", ["Inst", "Instance"])
def test_a_pack_with_its_cells_temperature_and_date(read, instance):
    log = read(flight(instance=instance))
    assert_right(log, cells=2)
    np.testing.assert_allclose([log["cell1_v"], log["cell2_v"]], [V - 0.01, V + 0.01])
    np.testing.assert_allclose(log["temperature_c"], C)
    assert "cell3_v" not in log.columns
    assert log.origin_s == pytest.approx(START.timestamp(), abs=1e-3)
    assert "discharge is positive, as ArduPilot writes it" in notes(log)


def test_old_firmware_counts_hundredths_and_milliseconds(read):
    messages = [("CURR", US[r] // 1000, 0, round(1e3 * V[r]), round(100 * A[r]), 5000) for r in range(len(T))]
    log = read(dataflash({"CURR": ("IhhhH", "TimeMS,Thr,Volt,Curr,Vcc")}, messages))
    assert_right(log, cells=10)
    assert log["time_s"][0] == 100


@pytest.mark.parametrize("names", [("BAT", "BAT2"), ("CURR", "CUR2"), ("BAT", "BAT")])
def test_the_second_battery_is_number_1_in_every_firmware(read, names):
    fields = "TimeUS,Inst,Volt,Curr" if names[0] == names[1] else "TimeUS,Spare,Volt,Curr"
    messages = [(names[n], US[r], n, (n + 1) * V[r], A[r]) for r in range(len(T)) for n in (0, 1)]
    data = dataflash(dict.fromkeys(names, ("QBff", fields)), messages)
    with pytest.warns(casmhe.CasmheWarning, match="choose with --sheet"):
        assert_right(read(data))
    assert_right(read(data, sheet="1"), cells=2)


def test_another_field_can_be_named(read):
    assert set(read(flight(), columns={"voltage": "VoltR", "time": "TimeUS"})["voltage_v"]) == {8}


def test_logs_without_a_current(read):
    with pytest.raises(casmhe.InputError, match="no current was measured"):
        read(flight(np.nan * A))
    with pytest.raises(casmhe.InputError, match="no BAT or CURR messages"):
        read(dataflash({"ATT": ("Qf", "TimeUS,Roll")}, [("ATT", 1, 0)]))


@pytest.mark.parametrize("junk", [bytes(50), b"\xa3\x95\x77"], ids=["skipped", "ends the reading"])
def test_damage_gets_a_warning(read, junk):
    data = flight()
    middle = data.index(b"\xa3\x95\x01", len(data) // 2)
    with pytest.warns(casmhe.CasmheWarning, match="parts of it are damaged"):
        log = read(data[:middle] + junk + data[middle:])
    assert_right(log, cells=2, rows=slice(len(log)))


def test_a_log_that_ends_in_a_message_or_in_erased_memory_is_usual(read):
    assert_right(read(flight()[:-5]), cells=2)
    assert_right(read(flight() + b"\xff" * 4000), cells=2)
