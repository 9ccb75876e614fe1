import pytest

from casmhe.io.reading.binary import reader_process


@pytest.fixture
def in_process(monkeypatch):
    """Spare each read the second that a process of its own takes to start."""
    monkeypatch.setattr(reader_process, "run_apart", reader_process.run_here)
