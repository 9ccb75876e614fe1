"""A battery's own MQTT topics, its state message, and the discovery messages that make it a Home Assistant device."""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

import orjson

from casmhe import __version__
from casmhe.errors import InputError

ONLINE, OFFLINE = "online", "offline"
PERCENT = "%"


class Entity(NamedTuple):
    name: str
    unit: str | None = None
    device_class: str | None = None


ENTITIES = {
    "soc": Entity("State of charge", PERCENT, "battery"),
    "soc_low": Entity("State of charge, low", PERCENT),
    "soc_high": Entity("State of charge, high", PERCENT),
    "soh": Entity("State of health", PERCENT),
    "soh_low": Entity("State of health, low", PERCENT),
    "soh_high": Entity("State of health, high", PERCENT),
    "capacity_ah": Entity("Capacity", "Ah"),
    "energy_wh": Entity("Energy left", "Wh", "energy_storage"),
    "discharge_w": Entity("Discharge limit", "W", "power"),
    "charge_w": Entity("Charge limit", "W", "power"),
    "status": Entity("Status"),
}


@dataclass(frozen=True)
class Device:
    name: str
    discovery_prefix: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,60}", self.name):
            raise InputError(f"the battery's name is {self.name!r:.40}; give --name of letters, digits, - and _")
        if not re.fullmatch(r"[^#+]{1,200}", self.discovery_prefix) or not self.discovery_prefix.isprintable():
            raise InputError("--discovery-prefix must be a topic with no wildcard, such as homeassistant")

    @property
    def identifier(self) -> str:
        return f"casmhe_{self.name}"

    @property
    def state_topic(self) -> str:
        return f"casmhe/{self.name}/state"

    @property
    def availability_topic(self) -> str:
        return f"casmhe/{self.name}/availability"

    @property
    def birth_topic(self) -> str:
        """Where Home Assistant says that it has started."""
        return f"{self.discovery_prefix}/status"

    def discovery(self, keys: Collection[str]) -> Iterator[tuple[str, str]]:
        """Yield the topic and the message of each sensor whose key the state messages have."""
        for key, entity in ENTITIES.items():
            if key in keys:
                config = {name: value for name, value in self._config(key, entity).items() if value is not None}
                yield f"{self.discovery_prefix}/sensor/{self.identifier}/{key}/config", json.dumps(config)

    def _config(self, key: str, entity: Entity) -> dict[str, Any]:
        scaled = f"100 * value_json.{key}" if entity.unit == PERCENT else f"value_json.{key}"
        shown = f"({scaled}) | round(1)" if entity.unit else scaled
        return {
            "name": entity.name,
            "unique_id": f"{self.identifier}_{key}",
            "state_topic": self.state_topic,
            "value_template": "{{ " + shown + " }}",
            "unit_of_measurement": entity.unit,
            "device_class": entity.device_class,
            "state_class": "measurement" if entity.unit else None,
            "availability_topic": self.availability_topic,
            "device": {"identifiers": [self.identifier], "name": self.name, "sw_version": __version__},
            "origin": {"name": "casmhe", "sw_version": __version__},
        }


def state_of(row: Mapping[str, Any], date_s: float, rated_ah: float) -> dict[str, Any]:
    """Add to a result's row its date, its state of health, and the ends of each band of two standard deviations."""
    soc, band = row["soc"], 2 * row["soc_std"]
    added = {"soc_low": max(soc - band, 0.0), "soc_high": min(soc + band, 1.0)}
    if "capacity_ah" in row:
        soh, std = row["capacity_ah"] / rated_ah, row["capacity_std_ah"] / rated_ah
        added |= {"soh": soh, "soh_std": std, "soh_low": max(soh - 2 * std, 0.0), "soh_high": soh + 2 * std}
    return {"date": datetime.fromtimestamp(date_s, UTC).isoformat(timespec="milliseconds"), **row, **added}


def as_message(state: Mapping[str, Any]) -> str:
    return orjson.dumps(state).decode()  # which writes NaN as null
