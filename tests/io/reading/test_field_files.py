"""Files in the layouts of loggers in the field, with their known values."""

import warnings

import numpy as np
import pytest

import casmhe
from casmhe.cli import main
from tests.io.reading.batteries import (
    LOGS,
)

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


def net_ah(log):
    return np.nansum(log["current_a"][1:] * np.diff(log["time_s"])) / 3600


@pytest.mark.parametrize(
    ("name", "rows", "span_s", "ah", "current_a", "voltage_v", "warning"),
    [
        ("zketech_cycle.csv", 502, 10_020, -7.93, None, None, "each direction from the voltage"),
        ("charge_and_discharge_columns.csv", 150, 8940, 20.30, None, None, None),
        ("vesc_tool.csv", 200, 13.819, 0.0596, None, (44.3, 48.1), None),  # it has the voltage to 0.1 V
        ("vedirect.csv", 150, 8940, 20.30, None, (52.29, 53.33), None),
        ("ardurover_thr.csv", 60, 590, None, (0.5, 2), (11.84, 12.10), None),
        ("biologic_long_settings.txt", 6, 10, None, (-0.3, 0), None, None),
        ("telematics.csv", 60, 590, None, None, None, "--time-format %m%d%H%M%S"),
        ("corrupt_current.csv", 200, 99.5, 0.4415, None, None, "count as missing"),
        ("grafana_joined.csv", 400, 23_940, 0.404, None, None, None),
        ("grafana_series.csv", 150, 8940, 20.30, None, None, None),
        ("carscanner_long.csv", 120, 119, 1.826, None, (672.8, 704.2), None),
        ("betaflight.csv", 200, 99.5, 0.444, None, (11.19, 12.19), None),
    ],
)
def test_files_of_the_field_need_no_flags(name, rows, span_s, ah, current_a, voltage_v, warning):
    with warnings.catch_warnings(record=True, action="always") as said:
        log = casmhe.read_log(LOGS / name)
    assert [warning in str(each.message) for each in said] == [True] * bool(warning)
    assert (len(log), np.ptp(log["time_s"])) == (rows, pytest.approx(span_s))
    assert ah is None or net_ah(log) == pytest.approx(ah, rel=2e-3)
    for column, ends in (("current_a", current_a), ("voltage_v", voltage_v)):
        assert ends is None or (log[column].min(), log[column].max()) == pytest.approx(ends, abs=0.006)


def test_corrupt_currents_are_counted_as_missing(tmp_path, capsys):
    with warnings.catch_warnings(action="default"):
        assert not main(["convert", str(LOGS / "corrupt_current.csv"), "--out", str(tmp_path / "out.csv")])
    assert "faults: 2 missing_current" in capsys.readouterr().out


def test_alternate_rows_give_an_estimate():
    result = casmhe.estimate(LOGS / "grafana_joined.csv", "panasonic-18650pf", soc0=0.5)
    assert result.soc[-1] == pytest.approx(0.36, abs=0.01)
