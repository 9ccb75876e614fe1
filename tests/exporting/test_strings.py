"""The exported C of a string that takes each cell's voltage."""

import io
import subprocess

import numpy as np
import pandas as pd
import pytest

import casmhe
from benchmarks.strings import Oddity, cycles, string
from casmhe.cli import main
from casmhe.io.tables import write_csv
from tests.helpers import RICH, changed

LOW_CHARGE, COLLAPSE, HIGH_RESISTANCE = "CASMHE_LOW_CHARGE", "CASMHE_COLLAPSE", "CASMHE_HIGH_RESISTANCE"


def answers(folder, cell, log, pack, limits, **options):
    casmhe.export(cell, out=folder, pack=pack, cell_voltages=True, **options)
    subprocess.run(["make", "CFLAGS=-O0 -Wall -Wextra -Werror -pedantic -fsanitize=address"], cwd=folder, check=True)
    write_csv(folder / "log.csv", log.columns)
    command = [folder / "example", "0.9", *map(str, limits.values())]
    return pd.read_csv(io.StringIO(subprocess.check_output(command, input=(folder / "log.csv").read_text(), text=True)))


def bit(folder, name):
    return int((folder / "casmhe_estimator.h").read_text().split(f"{name} = ")[1].split()[0].rstrip(","))


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("single", 1e-3)])
def test_each_cells_soc_its_alarms_and_the_limits_are_pythons(compiler, long_run, tmp_path, precision, tolerance):
    truth = string(RICH, cycles(RICH.capacity_ah, 0.6), 8, {2: Oddity(soc=-0.15), 5: Oddity(resistance=2.5)})
    log = changed(truth.log, time_s=truth.log["time_s"] + 1.8e9, current_a=2 * truth.log["current_a"])
    log["cell7_v"][-40:], log["cell4_v"][100:120], log["voltage_v"][200:220] = 1.0, np.nan, np.nan
    limits = {"min_voltage_v": 3.0, "max_voltage_v": 4.2}
    theirs = answers(tmp_path, RICH, log, "8s2p", limits, precision=precision)
    ours = casmhe.estimate(log, RICH, soc0=0.9, pack="8s2p", limits=limits)
    for name in ("soc", "soc_std", "discharge_a", "charge_w", "energy_wh"):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=0, atol=tolerance * max(ours[name].max(), 1))
    assert theirs.discharge_a.iloc[-1] == 0 < theirs.discharge_a.iloc[-50]

    socs, alarms = (theirs.filter(regex=rf"cell\d+_{name}").to_numpy() for name in ("soc", "alarms"))
    np.testing.assert_allclose(socs[-1], ours.cells.soc, atol=tolerance)
    np.testing.assert_allclose(socs[-50], truth.soc[-50], atol=0.02)
    named = {2: LOW_CHARGE, 5: HIGH_RESISTANCE, 7: COLLAPSE}
    assert set(np.flatnonzero(alarms[-1]) + 1) == set(named)
    assert all(alarms[-1, cell - 1] & bit(tmp_path, name) for cell, name in named.items())


def test_cell_voltages_need_a_pack(tmp_path, capsys):
    assert main(["export", "--cell", "paper", "--cell-voltages", "--out", str(tmp_path)]) == 2
    assert "such as 16s" in capsys.readouterr().err
