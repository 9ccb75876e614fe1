import json
import os
import shlex
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io.tables import write_csv
from tests.helpers import RICH, assert_same_rows, drive

COMMAND = [sys.executable, "-m", "casmhe"]
PIPE = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(RICH, "cell.json")
    write_csv("log.csv", casmhe.simulate(RICH, profile=drive(200, temperature_c=20.0), soc0=0.9).columns)
    return tmp_path


def run(line):
    return main(shlex.split(line))


def test_simulate_fit_estimate_and_their_figures(folder, capsys):
    assert run("simulate --cell paper --noise 0.002 --seed 1 --duration 6000 --out sim.csv") == 0
    assert list(pd.read_csv("sim.csv"))[3:] == ["true_soc", "true_r0_ohm", "true_r1_ohm", "true_c1_f"]
    assert run("fit sim.csv --capacity 4.1 --pairs 1 --no-hysteresis --plot fit.png --out fitted.json") == 0
    assert (
        run("estimate log.csv --cell cell.json --method parallel --every 5 --soc0 0.7 --plot soc.pdf --out out/soc.csv")
        == 0
    )
    assert run("variability sim.csv --plot spacing.png") == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("voltage error", "SOC covered", "final SOC", "recommended N_Ts: 20"))
    result = pd.read_csv("out/soc.csv")
    assert list(result)[:9] == [
        "time_s",
        "soc",
        "soc_std",
        "voltage_v",
        "r0_ohm",
        "r1_ohm",
        "c1_f",
        "solve_ms",
        "status",
    ]
    assert len(result) == 200
    assert [(folder / name).read_bytes()[1:4] for name in ("fit.png", "spacing.png", "soc.pdf")] == [
        b"PNG",
        b"PNG",
        b"PDF",
    ]


def test_convert_says_what_it_understood(folder, capsys):
    (folder / "sheet.csv").write_text("Zeit [min];I1;Spannung [mV]\n0;0;3700\n0,5;-1500,5;3650\n")
    assert (
        run("convert sheet.csv --current-column I1 --current-unit mA --current-sign charge-positive --out clean.csv")
        == 0
    )
    assert (folder / "clean.csv").read_text() == "time_s,current_a,voltage_v\n0.0,0,3.7\n30.0,1.5005,3.65\n"
    assert "sign: charge is positive, as given" in capsys.readouterr().out


def test_datasheet_takes_percent_and_decimal_commas(folder):
    (folder / "ocv.csv").write_text("SOC (%);OCV (V)\n100;4,2\n50;3,7\n0;3\n")
    assert run("datasheet ocv.csv --capacity 3 --resistance 0.03 --out rough.json") == 0
    assert casmhe.load_cell("rough.json").ocv_v(0.5) == pytest.approx(3.7)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("estimate nowhere.csv --cell paper --out o.csv", "cannot read nowhere.csv"),
        ("estimate log.csv --cell nothing --out o.csv", "paper-guess"),
        ("estimate log.csv --cell log.csv --out o.csv", "not valid JSON"),
        ("estimate log.csv --cell paper --soc0 80 --out o.csv", "from 0 to 1"),
        ("estimate log.csv --cell paper --method best --out o.csv", "multirate"),
        ("estimate log.csv --cell paper --method ekf --horizon 5 --out o.csv", "drop --horizon"),
        ("estimate log.csv --cell paper --horizon 99999 --out o.csv", "1 to 1000"),
        ("estimate log.csv --cell paper --plot soc.doc --out o.csv", ".png"),
        ("estimate log.csv --cell paper --out log.csv", "overwritten"),
        ("estimate log.csv --cell paper --out .", "folder"),
        ("estimate log.csv --out o.csv", "--cell"),
        ("simulate --cell paper --noise -1 --out o.csv", "negative"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_is_exit_2_and_one_line(folder, capsys, line, words):
    assert run(line) == 2
    out, said = capsys.readouterr()
    assert (out, said.count("\n")) == ("", 1)
    assert words in said
    assert not (folder / "o.csv").exists()


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert "estimate" in done.stdout
    assert not any(name in done.stderr for name in ("casadi", "numpy", "matplotlib"))


def test_a_pipe_is_answered_row_by_row_and_a_second_process_carries_on(folder, compiler, long_run):
    header, *rows = (folder / "log.csv").read_text().splitlines(keepends=True)
    (folder / "rest.csv").write_text("".join([header, *rows[25:]]))
    arguments = shlex.split("--cell cell.json --soc0 0.6 --state state.json --out")
    with subprocess.Popen([*COMMAND, "estimate", "-", *arguments, "-"], **PIPE) as process:
        answers = []
        for row in [header + rows[0], *rows[1:25]]:
            process.stdin.write(row)
            process.stdin.flush()
            answers += [process.stdout.readline() for _ in range(row.count("\n"))]
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
    (folder / "first.csv").write_text("".join(answers))
    subprocess.run([*COMMAND, "estimate", "rest.csv", *arguments, "second.csv"], check=True)
    whole = casmhe.estimate("log.csv", RICH, soc0=0.6).to_frame()
    assert_same_rows(whole, pd.concat(map(pd.read_csv, ("first.csv", "second.csv"))), 1e-9)


def test_a_bad_line_in_a_pipe_keeps_the_rows_before_it(folder):
    text = "time_s,current_a,voltage_v\n0,1,3.9\n1,1,3.9\n2,1,5,3,9\n"
    line = shlex.split("estimate - --cell cell.json --state state.json --out o.csv")
    done = subprocess.run([*COMMAND, *line], input=text, capture_output=True, text=True)
    assert (done.returncode, "line 4" in done.stderr, len(pd.read_csv("o.csv"))) == (2, True, 2)
    assert json.loads((folder / "state.json").read_text())["estimators"]["main"]["time_s"] == 1


def test_a_kill_in_mid_write_leaves_the_previous_output(folder):
    (folder / "o.csv").write_text("before")
    with subprocess.Popen([*COMMAND, *shlex.split("estimate - --cell cell.json --out o.csv")], **PIPE) as process:
        process.stdin.write((folder / "log.csv").read_text())
        process.stdin.flush()
        while not any(path.stat().st_size for path in folder.glob(".o.csv.*")):
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    assert (folder / "o.csv").read_text() == "before"


def test_a_redirected_stream_is_appended_to(folder):
    (folder / "all.csv").write_text("precious\n")
    subprocess.run(shlex.join(COMMAND) + " convert log.csv --out /dev/stdout >> all.csv", shell=True, check=True)
    assert (folder / "all.csv").read_text().startswith("precious\ntime_s")


def test_text_stays_text_in_a_csv(folder):
    write_csv("t.csv", {"name": ["=1+1", "@x", 'a,"b"\n', "plain"]})
    assert list(pd.read_csv("t.csv")["name"]) == ["'=1+1", "'@x", 'a,"b"\n', "plain"]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_narrow_terminal_prints_any_label(folder, encoding):
    (folder / "电池.csv").write_text("t,Current (µA),v,温度 (℃)\n0,1,3.7,20\n1,1,3.7,20\n", encoding="utf-8")
    line = shlex.split("convert 电池.csv --temperature-column '温度 (℃)' --current-sign charge-positive --out c.csv")
    done = subprocess.run([*COMMAND, *line], capture_output=True, env=os.environ | {"PYTHONIOENCODING": encoding})
    assert done.returncode == 0
    assert rb"\u6e29" in done.stdout


def test_an_ipopt_opt_is_obeyed_only_if_asked(folder, capfd):
    (folder / "ipopt.opt").write_text("print_user_options yes\nprint_level 5\noutput_file ipopt.log\n")
    write_csv("short.csv", casmhe.read_log("log.csv")[:3].columns)
    assert run("estimate short.csv --cell paper --method standard --out -") == 0
    assert len(capfd.readouterr().out.splitlines()) == 4
    assert not (folder / "ipopt.log").exists()
    casmhe.estimate("short.csv", "paper", casmhe.standard(ipopt_options={"option_file_name": "ipopt.opt"}))
    assert (folder / "ipopt.log").exists()
