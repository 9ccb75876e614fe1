"""A fleet whose list gives each log its own cell, and the page that ranks it."""

import os
import threading
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.fleets import pools
from casmhe.fleets.listing import cell_of, read_list
from casmhe.io.tables import write_csv
from tests.ageing.rig import life, new_cell
from tests.ageing.test_health import NEW, WORN, Page
from tests.helpers import changed

LATIN_1 = os.fsdecode(b"caf\xe9 #1 <b>.csv")


@pytest.fixture
def listed(tmp_path, monkeypatch, long_run):
    """A new cell, a worn pack, a name that is no UTF-8, and three lines that must fail."""
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(new_cell(), "in/cell.json")
    new, worn = life([NEW], lowest=0.1)[0], life([WORN], lowest=0.1)[0]
    write_csv("in/index.csv", new.columns)
    write_csv(f"in/{LATIN_1}", changed(worn, voltage_v=4 * worn["voltage_v"], current_a=2 * worn["current_a"]).columns)
    Path("in/bad.csv").write_text("no,log\n")
    lines = ["log;cell;pack;capacity", "index.csv;cell.json", f"{LATIN_1};cell.json;4s2p", "bad.csv;nmc;;2"]
    Path("in/fleet.csv").write_bytes(os.fsencode("\n".join([*lines, "absent.csv;cell.json", "cell.json;nmc;;lots"])))
    return ["fleet", "--list", "in/fleet.csv", "--out", "out", "--workers", "1"]


@pytest.mark.slow
def test_each_log_has_its_own_pack_and_the_index_ranks_them_whatever_fails(listed, capsys):
    assert main([*listed, "--health"]) == 1
    table, page = pd.read_csv("out/summary.csv"), Page(Path("out/index.html"))
    assert list(table.status) == ["ok", "ok", "failed", "failed", "failed"] and "lots" in capsys.readouterr().err
    assert table.log[1] == "café #1 <b>.csv" and table.rated_ah[1] == pytest.approx(2 * table.rated_ah[0], rel=1e-4)
    assert list(table.soh[:2]) == pytest.approx([1, 0.83], abs=0.03)
    assert [unquote(link) for link in page.links] == [f"./{name}" for name in table.report[1::-1]]
    assert all("Battery health" in Page(Path("out", name)).text for name in table.report[:2])
    assert "café #1 <b>.csv" in page.text and "absent.csv" in page.text


@pytest.mark.slow
def test_a_rerun_skips_whole_reports_and_one_without_health_leaves_none_that_looks_current(listed):
    def run(**options):
        return casmhe.fleet(list_csv="in/fleet.csv", out="out", workers=1, **options)

    Path("out", run(health=True).report[0]).unlink()
    assert list(run(health=True).skipped[:2]) == [False, True]
    plain = run()
    assert list(plain.status[:2]) == ["ok", "ok"] and not any(plain.weak), "no pack is weak beside a single cell"
    assert not list(Path("out").glob("*.html")) and "soc" in pd.read_csv(Path("out", plain.result[1]))


def test_a_blank_in_the_list_takes_the_fleets_own_cell(tmp_path):
    (tmp_path / "fleet.csv").write_text("Log,Cell,Capacity,Owner\na.csv,,,x\n\nb.csv,,50,y\nc.csv,NMC,3 Ah\n", "utf-16")
    default = casmhe.from_datasheet(chemistry="lfp", capacity_ah=100)
    cells = [cell_of(entry, default) for entry in read_list(tmp_path / "fleet.csv")]
    assert [(cell.chemistry, cell.rated_ah) for cell in cells] == [("lfp", 100), ("lfp", 50), ("nmc", 3)]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["a.csv"], "need a cell"),
        (["--list", "a.csv"], "lists no log"),
        (["a.csv", "--cell=paper", "--health", "--method=ekf"], "own method"),
    ],
)
def test_a_mistake_in_the_command_is_one_error(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("time_s,current_a\n0,0\n")
    assert main(["fleet", *words, "--out", "out"]) == 2 and cause in capsys.readouterr().err


def test_a_pool_that_grows_is_used_in_full(monkeypatch):
    monkeypatch.setattr(pools, "LOOK_FOR_WORKERS_EVERY_S", 0.01)
    slots, everyone = iter([1, 1, 2]), threading.Barrier(12, timeout=20)
    pool = pools.Pool(call=abs, slots=lambda: next(slots, 6))
    assert pool.map(lambda item: (everyone.wait(), item)[1], range(12), lambda _: None) == list(range(12))
