import pytest

import casmhe
from tests.helpers import RICH


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CASMHE_MQTT_PASSWORD", raising=False)
    casmhe.save_cell(RICH, "cell.json")
    return tmp_path
