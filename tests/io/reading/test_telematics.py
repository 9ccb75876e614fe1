"""A BMS's highest and lowest cell voltage, and its own SOC."""

import numpy as np
import pytest

from casmhe.io.tables import write_csv


@pytest.mark.parametrize(
    ("labels", "unit_v", "full"),
    [
        ("bcell_maxVoltage,bcell_minVoltage,bcell_soc", 1, 100),
        ("Max Cell Voltage (mV),Min Cell Voltage (mV),SoC (%)", 1000, 100),
        ("cell_v_max,cell_v_min,State of charge", 1, 1),
        ("MaxCellV,MinCellV,BMS_SOC", 1000, 100),
        ("Vcell max [V],Vcell min [V],RSOC", 1, 100),
        ("最高单体电压,最低单体电压,SOC", 1, 100),
    ],
)
def test_they_are_read_in_any_unit_without_a_loggers_codes(read, tmp_path, labels, unit_v, full):
    readings = [(3.4 * unit_v, 3.3 * unit_v, 0.9 * full), (65535, 0, 255), (3.35 * unit_v, 3.25 * unit_v, 0.8 * full)]
    rows = [f"{i},{10 * i},{53 - i},{high},{low},{soc},7,3.65" for i, (high, low, soc) in enumerate(readings)]
    header = f"time,current,voltage,{labels},max cell voltage no,max cell voltage limit"
    log = read("\n".join([header, *rows]), current_sign="discharge-positive")
    write_csv(tmp_path / "clean.csv", log.columns)
    for each in (log, read((tmp_path / "clean.csv").read_text())):
        np.testing.assert_array_equal(each["voltage_v"], [53, 52, 51])
        np.testing.assert_array_equal(each["highest_cell_v"], [3.4, np.nan, 3.35])
        np.testing.assert_array_equal(each["lowest_cell_v"], [3.3, np.nan, 3.25])
        np.testing.assert_array_equal(each["bms_soc"], [0.9, np.nan, 0.8])


def test_a_limit_a_temperature_and_a_truth_are_none_of_them(read):
    header = "time_s,current_a,voltage_v,true_soc,max_cell_temp,cell voltage max limit,max voltage,soc_target"
    assert {"bms_soc", "highest_cell_v"}.isdisjoint(
        read(f"{header}\n0,1,3.7,0.5,25,4.2,4.2,80\n1,1,3.7,0.5,25,4.2,4.2,80").columns
    )
