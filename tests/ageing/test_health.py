"""A battery's health from its logs, and its report."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.ageing.imbalance import CellExtremes
from casmhe.cell.measured_log import joined
from casmhe.cli import main
from casmhe.io.tables import write_csv
from casmhe.tuning import DEFAULTS
from tests.ageing.rig import balanced, life, new_cell
from tests.conftest import SHARED
from tests.fitting.rig import Cycler
from tests.helpers import changed, profile

pytestmark = pytest.mark.usefixtures("long_run")
NEW, WORN = (0, 0, 0), (0.15, 0.1, 0.1)
MARCH_S = pd.Timestamp("2024-03-01", tz="UTC").timestamp()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src")) and value[0] != "#"]

    def handle_data(self, text):
        self.text += text


def write_dated(path, log):
    dates = pd.to_datetime(MARCH_S + log["time_s"], unit="s")
    log.to_frame().assign(time_s=dates).rename(columns={"time_s": "time"}).to_csv(path, index=False)
    return str(path)


def test_the_command_gives_a_worn_batterys_figures_its_history_and_a_report_that_stands_alone(tmp_path, capsys):
    log, _, capacity_ah = life([WORN] * 3, lowest=0.03, start_s=70_000)
    casmhe.save_cell(new_cell(rated_ah=2.2, r0_ohm=new_cell().r0_ohm.scaled(1 / 1.4)), tmp_path / "cell.json")
    files = [write_dated(tmp_path / name, part) for name, part in (("b.csv", log[1500:]), ("<script>.csv", log[:1500]))]
    outputs = [f"--{flag}={tmp_path / flag}" for flag in ("out", "json", "report")]
    assert main(["health", *files, "--cell", str(tmp_path / "cell.json"), *outputs]) == 0
    found, table = json.loads((tmp_path / "json").read_text()), pd.read_csv(tmp_path / "out")
    assert abs(found["capacity_ah"] - capacity_ah[-1]) < 2 * found["capacity_std_ah"] < 0.05 * capacity_ah[-1]
    assert found["soh"] == pytest.approx(found["capacity_ah"] / 2.2, rel=1e-4)
    assert found["r0_factor"] == pytest.approx(1.4, rel=0.03)
    assert found["cycles"] == pytest.approx(log["current_a"].clip(0).sum() * 10 / 3600 / 2.2, rel=0.01)
    assert found["cycles_left"] == 0 and capsys.readouterr().out.startswith("Worn out")
    assert list(table.date) == ["2024-03-01", "2024-03-02"]
    np.testing.assert_allclose(table.capacity_ah, capacity_ah[-1], rtol=0.015)

    page = Page(tmp_path / "report")
    assert "svg" in page.tags and "script" not in page.tags and not page.links
    assert "<script>.csv" in page.text and len(re.findall("2024-03-0[12]", page.text)) > 3
    assert page.text.index(f"It holds {100 * found['soh']:.0f} %") < page.text.index("over time")


@pytest.mark.parametrize(
    "cell", [new_cell(), casmhe.from_datasheet(chemistry="nmc", capacity_ah=2)], ids=["file", "label"]
)
@pytest.mark.parametrize("to_soc", [0.7, 0.68])
def test_a_rest_or_a_short_drive_tells_no_capacity_and_says_what_would(cell, to_soc, tmp_path):
    found = casmhe.health(Cycler(0.7, balanced()[1]).rest().drive(to_soc).rest().log()[0], cell)
    assert (found.capacity_ah, found.soh, found.cycles_left, found.lithium_lost) == (None,) * 4
    assert found.grade == "health unknown" and "discharge from a full charge" in found.verdict
    assert found.to_frame("cycle").soh.isna().all()
    found.to_html(tmp_path / "report.html")
    assert "cannot tell the capacity" in Page(tmp_path / "report.html").text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chemistry", "rated_ah", "cause"), [("lfp", 2, "more like li-ion"), ("nmc", 1, "beats its rating")]
)
def test_a_wrong_label_is_never_called_sound(chemistry, rated_ah, cause):
    label = casmhe.from_datasheet(chemistry=chemistry, capacity_ah=rated_ah)
    found = casmhe.health(life([NEW] * 2, lowest=0.0)[0], label)
    assert found.grade == "health unknown" and cause in found.verdict


def test_the_gauge_of_a_bms_is_shown_and_moves_no_figure():
    log, soc, _ = life([WORN], lowest=0.1)
    plain, gauged = (casmhe.health(each, new_cell()) for each in (log, changed(log, bms_soc=soc - 0.1)))
    assert plain.to_dict() == gauged.to_dict() and plain.soh
    assert 8 < float(re.search(r"differ by (\S+) points", gauged.summary())[1]) < 12


@pytest.mark.parametrize("behind", [0, 0.08])
def test_the_lowest_cells_voltage_tells_how_far_it_runs_behind(behind):
    soc, ocv_v, extremes = np.linspace(0.2, 1, 4000), new_cell().ocv_v, CellExtremes(DEFAULTS)
    lowest_v = ocv_v(soc - behind) + np.random.default_rng(0).normal(0, 0.002, len(soc))
    log = profile(soc, 0, voltage_v=ocv_v(soc), lowest_cell_v=lowest_v, highest_cell_v=ocv_v(soc) + 0.005)
    extremes.add(log, 0 * soc, soc)
    assert extremes.imbalance(ocv_v).behind == pytest.approx(behind, abs=0.005)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"end_of_life": 80}, "between 0 and 1"), ({"priors": {"soc": 1}}, "no prior"), ({"pack": "4s"}, "pack")],
)
def test_bad_input_gets_a_clear_error(options, cause):
    with pytest.raises(casmhe.InputError, match=cause):
        casmhe.health(Cycler(0.7).rest().log()[0], new_cell(), **options)


@pytest.mark.slow
def test_a_replaced_battery_starts_a_new_history():
    old, _, old_ah = life([WORN] * 5, lowest=0.1)
    new, _, new_ah = life([NEW] * 8, lowest=0.1, start_s=old["time_s"][-1] + 7200)
    found = casmhe.health(joined([old, new]), new_cell())
    ends = found.to_frame().groupby("battery").last()
    assert found.replacements == 1 and "replaced" in found.verdict
    assert list(ends.time_s) == [old["time_s"][-1], new["time_s"][-1]]
    np.testing.assert_allclose(ends.capacity_ah, [old_ah[-1], new_ah[-1]], rtol=0.02)
    assert found.cycles == pytest.approx(new["current_a"].clip(0).sum() * 10 / 3600 / found.rated_ah, rel=0.01)


@pytest.mark.slow
def test_a_life_from_its_label_has_a_forecast_in_cycles_and_days(tmp_path):
    losses = [(lost, lost / 2, lost / 2) for lost in np.linspace(0, 0.3, 90)]
    log, _, capacity_ah = life(losses[:35], lowest=0.0)
    label = casmhe.from_datasheet(chemistry="nmc", capacity_ah=capacity_ah[0])
    found = casmhe.health(replace(log, origin_s=MARCH_S), label)
    soh = np.array([balanced(*lost)[0] for lost in losses[35:]]) / capacity_ah[0]
    assert abs(found.capacity_ah - capacity_ah[-1]) < 2 * found.capacity_std_ah
    assert found.cycles_left_low < np.sum(soh > 0.8) * found.cycles / 35 < found.cycles_left_high
    assert found.days_left / found.cycles_left == pytest.approx(log["time_s"][-1] / 86_400 / found.cycles, rel=0.1)
    found.to_html(tmp_path / "report.html")
    assert "forecast, with its 90 % interval" in Page(tmp_path / "report.html").text


@pytest.mark.slow
def test_a_log_that_is_read_in_parts_gives_the_same(tmp_path, monkeypatch):
    log = life([WORN] * 3, lowest=0.1)[0]
    write_csv(tmp_path / "log.csv", log.columns)
    whole = casmhe.health(log, new_cell())
    monkeypatch.setattr("casmhe.io.logs.SHORT_VALUES", 1000)
    monkeypatch.setattr("casmhe.ageing.timeline.PART_VALUES", 1000)
    parts = casmhe.health(tmp_path / "log.csv", new_cell())
    for name in ("capacity_ah", "capacity_std_ah", "r0_factor", "cycles"):
        assert getattr(parts, name) == pytest.approx(getattr(whole, name), rel=1e-4)


@pytest.mark.slow
def test_a_car_and_a_bus_go_from_their_labels_to_an_index_in_one_command(tmp_path):
    if not (listed := SHARED / "vehicles/fleet.csv").is_file():
        pytest.skip("the vehicles' logs are not in ../shared/vehicles; set CASMHE_SHARED")
    assert main(["fleet", "--list", str(listed), "--health", "--out", str(tmp_path)]) == 0
    car, bus = pd.read_csv(tmp_path / "summary.csv").itertuples()
    assert abs(car.capacity_ah - 138) < 2 * car.capacity_std_ah < 0.11 * 138  # by each one's own gauge
    assert abs(bus.capacity_ah - 490) < 2 * bus.capacity_std_ah
    assert Page(tmp_path / "index.html").links == ["./bus_a.html", "./car_a.html"]
