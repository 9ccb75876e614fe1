"""`casmhe live` as its own process, against a real Mosquitto."""

import json
import shlex
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import jinja2
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.feeds.journal import Journal
from casmhe.feeds.live_rows import LiveRows
from casmhe.feeds.pairing import Row
from tests.feeds.logs import COMMAND, CURRENT_A, TIME_S, VOLTAGE_V, saved_time_s, wait_for
from tests.feeds.mosquitto import Mosquitto, Watcher
from tests.helpers import RICH

FLAGS = "--cell cell.json --method ekf --state state.json --current bms/current --voltage bms/pack#battery.volts"
REST_V = float(RICH.ocv_v(0.6))
AT_REST = {"bms/current": "0", "bms/pack": json.dumps({"battery": {"volts": REST_V}})}
DISCOVERY = "homeassistant/sensor/casmhe_state/soc/config"


@contextmanager
def live(broker, flags=""):
    line = [*COMMAND, *shlex.split(f"live --mqtt {broker.address} {FLAGS} {flags}")]
    with Path("said.txt").open("w") as said, subprocess.Popen(line, stderr=said) as process:
        try:
            yield process
        finally:
            process.kill()


def has_said(words):
    return wait_for(lambda: words in Path("said.txt").read_text())


def test_a_battery_goes_from_its_topics_to_a_dashboard_and_is_unavailable_while_they_are_stale(long_run):
    messages = {"bms/heat": "68"} | AT_REST | {"bms/current": "-20"}
    flags = "--current-unit mA --current-sign charge-positive --temperature bms/heat --temperature-unit F"
    with Mosquitto() as broker, Watcher(broker) as watcher:
        watcher.client.publish("bms/current", "9000", retain=True)
        watcher.client.publish("bms/pack", '{"battery": {"volts": 3.1}}', retain=True)
        with live(broker, f"{flags} --stale 1 --out soc.csv --min-voltage 3 --max-voltage 4.2") as process:
            watcher.wait_until("offline")
            time.sleep(1.5)
            assert not Path("soc.csv").exists(), "a retained message was taken as new"
            with watcher.publishing(messages | {"bms/pack": '{"battery": {"volts": 3800}}'}):
                has_said("waiting to start: the voltage is about 3800 V")
            with watcher.publishing(messages):
                watcher.wait_until("online")
                state = watcher.next_state()
            watcher.wait_until("offline")
            with watcher.publishing(messages):
                watcher.wait_until("online")
                process.terminate()
                assert process.wait(30) == 0
            watcher.wait_until("offline")
    configs = [json.loads(text) for topic, text in watcher.last.items() if topic.startswith("homeassistant/sensor/")]
    shown = {config["name"]: jinja2.Template(config["value_template"]).render(value_json=state) for config in configs}
    low, soc, high = (float(shown[f"State of charge{end}"]) for end in (", low", "", ", high"))
    assert low < 60 < high
    assert (soc, float(shown["State of health"]), shown["Status"]) == (pytest.approx(60, abs=2), 100, "ok")
    assert float(shown["Energy left"]) == pytest.approx(0.6 * RICH.capacity_ah * 3.55, rel=0.1)
    assert {config["availability_topic"] for config in configs} == {"casmhe/state/availability"}
    saved = json.loads(Path("state.json").read_text())["estimators"]["main"]
    assert saved["inputs"] == pytest.approx({"current_a": 0.02, "temperature_c": 20})
    assert saved["time_s"] == pytest.approx(pd.read_csv("soc.csv").time_s.iloc[-1], abs=1e-9)


def test_it_outlasts_a_late_broker_a_restart_of_the_broker_and_its_own_kill(long_run):
    broker = Mosquitto()
    with live(broker) as process:
        has_said("cannot reach")
        for _ in range(2):
            with broker, Watcher(broker) as watcher, watcher.publishing(AT_REST):
                watcher.wait_until("online")
                watcher.next_message(DISCOVERY)
        assert process.poll() is None
    before_s = saved_time_s()
    with broker, Watcher(broker) as watcher, watcher.publishing(AT_REST):
        with live(broker):
            assert watcher.next_state()["time_s"] > before_s
            watcher.wait_until("online")
            watcher.next_message(DISCOVERY)
            watcher.client.publish("homeassistant/status", "online")
            watcher.next_message(DISCOVERY)
        watcher.wait_until("offline")
    assert has_said("carrying on from state.json")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wrong_sign_is_seen_from_the_voltage(sign):
    estimator = PackEstimator(RICH, casmhe.ekf(), None, None)
    rows = LiveRows(estimator, None, Journal(estimator, None, None), None)
    for time_s, current_a, voltage_v in zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True):
        rows.take(Row(1.8e9 + time_s, sign * current_a, voltage_v, 20.0))
    assert rows.has_wrong_sign is (sign < 0)


def test_tls_and_a_password_from_the_environment(long_run, monkeypatch, capsys):
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("needs openssl and mosquitto_passwd")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem"
    name = "-subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(shlex.split(f"openssl req -x509 {key} {name} -out ca.pem"), check=True, capture_output=True)
    subprocess.run(shlex.split("mosquitto_passwd -b -c passwords owner s3cret"), check=True)
    with Mosquitto("certfile ca.pem\nkeyfile key.pem\npassword_file passwords") as broker:
        for flags, password, words in (("--tls", "s3cret", "not trusted"), ("--ca-file ca.pem", "wr0ng", "refuses")):
            monkeypatch.setenv("CASMHE_MQTT_PASSWORD", password)
            assert main(shlex.split(f"live --mqtt {broker.address} {FLAGS} --username owner {flags}")) == 2
            said = capsys.readouterr().err
            assert (words in said, password in said) == (True, False)
        monkeypatch.setenv("CASMHE_MQTT_PASSWORD", "s3cret")
        with (
            Watcher(broker, "ca.pem", ("owner", "s3cret")) as watcher,
            watcher.publishing(AT_REST),
            live(broker, "--username owner --ca-file ca.pem"),
        ):
            assert watcher.next_state()["soc"] == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--mqtt me:s3cret@127.0.0.1", "HOST:PORT"),
        ("--mqtt 127.0.0.1:port", "HOST:PORT"),
        ("--name a/b", "--name"),
        ("--ca-file cell.json", "holds no certificate"),
        ("--stale 0", "positive"),
        ("--current-unit V", "--current-unit"),
        ("--out state.json", "named twice"),
    ],
)
def test_bad_settings_are_refused_before_any_connection(capsys, flags, words):
    with Mosquitto() as broker:
        assert main(shlex.split(f"live --mqtt {broker.address} {FLAGS} {flags}")) == 2
    said = capsys.readouterr().err
    assert (words in said, "s3cret" in said, said.count("\n")) == (True, False, 1)


def test_without_the_extra_its_name_is_given(monkeypatch, capsys):
    monkeypatch.setattr("casmhe.feeds.broker.find_spec", lambda name: None)
    assert main(shlex.split(f"live --mqtt 127.0.0.1:port {FLAGS}")) == 2
    assert "[mqtt]" in capsys.readouterr().err
