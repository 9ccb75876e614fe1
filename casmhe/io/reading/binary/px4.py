"""PX4's ULog, through pyulog."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading.binary.recording import Recording, measured, warn_of_no_flow
from casmhe.io.reading.false_currents import UNKNOWN
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks

BATTERY, GPS = "battery_status", ("vehicle_gps_position", "sensor_gps")
UNPLUGGED_V = 2.1  # below this, PX4 takes it that there is no battery


def read(path: Path, hints: Hints, remarks: Remarks) -> list[Recording]:
    from pyulog import ULog

    log = ULog(str(path), [BATTERY, *GPS], disable_str_exceptions=True)
    topics = [topic for topic in log.data_list if topic.name == BATTERY]
    if not topics:
        cause = "it is damaged, and has" if log.file_corruption else "it has"
        raise InputError(f"{cause} no {BATTERY} messages; give a whole log of a vehicle with a power module")
    if log.file_corruption:
        remarks.warn("parts of it are damaged; reading the rest")
    boot_s = _boot_s(log)
    batteries = measured([_battery(topic, boot_s) for topic in topics], hints, remarks)
    warn_of_no_flow(batteries, remarks)
    return batteries


def _battery(topic: Any, boot_s: float) -> Recording:
    is_stamped = topic.data["timestamp"] > 0
    fields = {label: readings[is_stamped].astype(float) for label, readings in topic.data.items()}
    named = {"time": "timestamp", "current": "current_a", "voltage": "voltage_v"}
    battery = Recording(f"battery {topic.multi_id}", named)
    battery.add("timestamp", fields["timestamp"], "us")
    is_unplugged = (fields.get("connected", 1) == 0) & (fields["voltage_v"] < UNPLUGGED_V)
    for label, readings in fields.items():
        if re.fullmatch(r"\w*current\w*_a", label):
            battery.add(label, np.where(readings == UNKNOWN, np.nan, readings), "A")
        elif re.fullmatch(r"voltage\w*_v", label):
            battery.add(label, np.where(is_unplugged | (readings <= 0), np.nan, readings), "V")
        elif label == "temperature":
            battery.add(label, readings, "degC")
    battery.add("discharged_mah", fields.get("discharged_mah", np.nan * fields["timestamp"]), "mAh")
    cells = {label: cell_v for label, cell_v in fields.items() if label.startswith("voltage_cell_v[") and cell_v.any()}
    # Some releases fill in the cells that they cannot measure, each with an equal share of the pack's voltage.
    if cells and np.ptp(list(cells.values()), axis=0).any():
        for label, cell_v in cells.items():
            battery.add(label, cell_v, "V")
    battery.add_dates(boot_s, fields["timestamp"] / 1e6)
    return battery


def _boot_s(log: Any) -> float:
    """Return when the autopilot started, in seconds since 1970; 0 if it never learned the date."""
    for fixes in (topic.data for topic in log.data_list if topic.name in GPS and "time_utc_usec" in topic.data):
        if (is_dated := fixes["time_utc_usec"] > 0).any():
            boot_us = fixes["time_utc_usec"][is_dated].astype(float) - fixes["timestamp"][is_dated]
            return float(np.median(boot_us)) / 1e6
    return float(log.msg_info_dict.get("boot_time_utc_us", 0)) / 1e6
