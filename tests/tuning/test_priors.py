"""The table of the tuning, and a user's changes to it."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io.tables import write_csv
from casmhe.tuning import TABLE, Priors
from tests.helpers import RICH, assert_physical, assert_same_rows, changed, drive
from tests.stored import HEATER

PACKAGE = Path(casmhe.__file__).parent


@pytest.fixture(scope="module")
def log():
    return casmhe.simulate(RICH, profile=drive(100), soc0=0.9)


def test_the_code_reads_every_entry_and_no_other():
    read = set()
    for path in PACKAGE.rglob("*.py"):
        attributes = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute))
        read |= {node.attr for node in attributes if re.search(r"\b_?(priors|DEFAULTS)$", ast.unparse(node.value))}
    metrics = ("charge", "capacity", "resistance", "self_discharge")
    by_field = {f"{prefix}_{metric}" for prefix in ("alarm", "spread") for metric in metrics}
    assert read - {*vars(Priors), *vars(dict)} | by_field == set(TABLE)


def test_each_entry_has_a_unit_a_reason_and_a_value_that_may_be_given():
    assert all(entry.unit and entry.why and entry.least < entry.value <= entry.most for entry in TABLE.values())


@pytest.mark.parametrize("make", [casmhe.robust, casmhe.ekf])
def test_a_prior_is_the_first_standard_deviation(log, make):
    estimator = casmhe.Estimator(RICH, make(priors={"capacity": 0.2, "soc": 0.05, "hysteresis": 0.1}), soc0=0.9)
    first = estimator.step(0.0, 0.0, None)
    assert (first.capacity_std_ah, first.soc_std) == pytest.approx((0.2 * RICH.capacity_ah, 0.05), rel=1e-6)
    assert estimator.covariance().loc["hysteresis", "hysteresis"] == pytest.approx(0.1**2, rel=1e-6)


def test_a_wide_prior_finds_a_capacity_that_the_default_cannot_and_none_pins_it():
    worn = casmhe.simulate(replace(RICH, capacity_ah=2.1), profile=drive(1200, mean_a=3))
    usual, wide, pinned = (casmhe.estimate(worn, RICH, casmhe.ekf(priors={"capacity": std})) for std in (0.03, 0.3, 0))
    assert wide.capacity_ah[-1] == pytest.approx(2.1, rel=0.05) and usual.capacity_ah[-1] > 2.3
    assert pinned.capacity_ah[-1] > 2.95
    assert_physical(pinned)


def test_a_prior_reaches_the_screening_the_limits_and_the_papers_model(log):
    spiked = changed(log, voltage_v=log["voltage_v"] + 0.3 * (np.arange(100) == 50))
    limits, priors = {"min_voltage_v": 3.5, "max_voltage_v": 4.2}, {"spike_stds": 100, "peak_stds": 4}
    usual, tuned = (casmhe.estimate(spiked, RICH, casmhe.ekf(priors=each), limits=limits) for each in (None, priors))
    assert usual.faults == {"spike": 1} and not tuned.faults
    assert tuned.energy_wh[40] < 0.95 * usual.energy_wh[40]
    paper = casmhe.Estimator("paper", casmhe.ekf(free="all", priors={"soc": 0.07}), soc0=0.5)
    assert paper.step(0.0, 0.0, None).soc_std == pytest.approx(0.07)


def test_a_prior_reaches_the_fit():
    log = casmhe.simulate(RICH, profile=drive(1500, mean_a=3))
    assert casmhe.fit(log, capacity_ah=3, soc0=1, pairs=1, priors={"least_noise_v": 0.02}).noise.voltage_v == 0.02
    with pytest.raises(casmhe.InputError, match="no prior 'capacity' here"):
        casmhe.fit(log, priors={"capacity": 0.2})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: casmhe.robust(priors={"capcity": 1}), r"did you mean capacity\?\); use one of .*ohmic.*spike_stds"),
        (
            lambda: casmhe.standard(priors={"capacity": 1}),
            "no prior 'capacity' here, since it belongs to robust, ekf.*first_cubic",
        ),
        (lambda: casmhe.Observer(HEATER, casmhe.ekf(priors={"capacity": 1})), "no prior 'capacity' here.*spike_stds"),
        (lambda: casmhe.ekf(priors={"capacity": -1}), "give 0 or more"),
        (lambda: casmhe.ekf(priors={"scatter_gain": 2}), "up to 1"),
        (lambda: casmhe.ekf(priors={"most_capacity": 0}), "give 1.1 or more"),
        (lambda: casmhe.ekf(priors={"capacity": "wide"}), "give a finite number"),
        (lambda: casmhe.ekf(priors=["capacity"]), "give a dict"),
    ],
)
def test_a_wrong_prior_gets_a_clear_error(make, message):
    with pytest.raises(casmhe.InputError, match=message):
        make()


@pytest.mark.parametrize("name", ["cell_temperature_c", "heat_share"])
def test_a_prior_of_an_element_that_the_cell_lacks_gets_a_warning(name):
    with pytest.warns(casmhe.CasmheWarning, match=f"the prior {name} does nothing"):
        casmhe.Estimator(RICH, casmhe.ekf(priors={name: 1}))


def test_the_flag_is_the_keyword_and_a_state_keeps_to_its_priors(log, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(RICH, "cell.json")
    write_csv("log.csv", log.columns)
    line = [
        "estimate",
        "log.csv",
        "--cell",
        "cell.json",
        "--method",
        "ekf",
        "--state",
        "state.json",
        "--out",
        "soc.csv",
    ]
    assert main([*line, "--prior", "capacity=0.2", "--prior", "ohmic=0.5"]) == 0
    expected = casmhe.estimate("log.csv", RICH, casmhe.ekf(priors={"capacity": 0.2, "ohmic": 0.5}))
    assert_same_rows(pd.read_csv("soc.csv"), expected.columns, 1e-9)
    assert main(line) == main([*line, "--prior", "capacity"]) == 2
    said = capsys.readouterr().err
    assert "from another method: its priors is {'capacity': 0.2, 'ohmic': 0.5}" in said and "not NAME=VALUE" in said
