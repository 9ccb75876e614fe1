"""These use the real process, since importing fastnda replaces parts of zlib."""

import numpy as np
import pytest

import casmhe
from tests.io.reading.binary.built import START, C, T, assert_right, nda, ndax, needs
from tests.io.written import notes

pytestmark = [needs("nda"), pytest.mark.filterwarnings("error::casmhe.CasmheWarning")]


@pytest.mark.parametrize("build", [nda, ndax])
def test_the_steps_join_up_with_their_date_and_temperature(read, build):
    log = read(build())
    assert_right(log)
    np.testing.assert_allclose(log["temperature_c"], C, atol=1e-5)
    assert log.origin_s == START.timestamp()
    assert "charge is positive, as Neware writes it" in notes(log)


@pytest.mark.slow
def test_a_pause_is_noted_and_the_dates_can_be_chosen(read):
    date_s = T + 7200 * (T >= 20)
    log = read(nda(date_s))
    assert_right(log)
    assert "7200 s more" in notes(log)
    by_dates = read(nda(date_s), columns={"time": "unix_time_s"})["time_s"]
    np.testing.assert_allclose(by_dates - by_dates[0], date_s)


@pytest.mark.slow
def test_a_long_ndax_keeps_its_order(read):
    current_a = np.repeat(np.random.default_rng(0).integers(-3, 4, 30_000), 10)
    log = read(ndax(current_a, 3.7 - 0.05 * current_a, 25 + current_a))
    np.testing.assert_array_equal(log["time_s"], np.arange(300_000))
    np.testing.assert_array_equal(log["current_a"], current_a)
    np.testing.assert_array_equal(log["temperature_c"], 25 + current_a)


@pytest.mark.slow
def test_versions_that_the_library_doubts_or_lacks(read):
    with pytest.warns(casmhe.CasmheWarning, match="not sure of this version"):
        assert_right(read(ndax(version=12)))
    with pytest.raises(casmhe.InputError, match=r"version 99 is not yet supported.*upgrade fastnda"):
        read(nda(version=99))
