"""What a window determines, against closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe import InputError, Variable
from casmhe.tuning import DEFAULTS

A, C = np.array([[0.95, 0.2], [-0.1, 0.9]]), np.array([[1.0, 0.5], [0.0, 1.0]])
STD, DRIFT, NOISE = np.array([2.0, 0.5]), np.array([0.05, 0.2]), np.array([0.3, 1.5])
LINEAR = casmhe.Model(
    states={"p": Variable(0, std=STD[0], drift=DRIFT[0]), "q": Variable(0, std=STD[1], drift=DRIFT[1])},
    outputs={"y": NOISE[0], "z": NOISE[1]},
    step=lambda m: {"p": 0.95 * m.p + 0.2 * m.q * m.dt_s, "q": -0.1 * m.p + 0.9 * m.q},
    measure=lambda m: {"y": m.p + 0.5 * m.q, "z": m.q},
)
HORIZON, ROWS = 5, 40
FIXED, KALMAN = casmhe.standard(horizon=HORIZON), casmhe.standard(horizon=HORIZON, arrival="kalman")


def table(rows=ROWS):
    y, z = np.random.default_rng(0).normal(0, NOISE, (rows, 2)).T
    return {"time_s": np.arange(rows, dtype=float), "y": y, "z": z}


def stacked(span, drift):
    """The slopes of all of a window's readings to its first state, and their covariance for a given first state."""
    power = np.linalg.matrix_power
    rows = range(1, span + 1)
    to_noise = np.block([[C @ power(A, k - j) * drift if j <= k else 0 * C for j in rows] for k in rows])
    return np.vstack([C @ power(A, k) for k in rows]), to_noise @ to_noise.T + np.diag(np.tile(NOISE**2, span))


def assert_matches(found, every, slopes, covariance):
    information = STD[:, None] * (slopes.T @ np.linalg.solve(covariance, slopes)) * STD
    values, vectors = np.linalg.eigh(information)
    assert found.singular_values[every] == pytest.approx(np.sqrt(values[::-1]), rel=1e-9)
    assert np.abs(found.directions[every].to_numpy() @ vectors[:, ::-1]) == pytest.approx(np.eye(2), abs=1e-9)
    assert found.determined[every] == np.sum(values > 1)
    left = np.sqrt(np.diag(np.linalg.inv(np.eye(2) + information)))
    assert found.std_share.loc[every].to_numpy() == pytest.approx(left, rel=1e-9)


@pytest.mark.parametrize(("method", "drift"), [(FIXED, 0), (KALMAN, DRIFT)])
def test_a_linear_model_has_its_gramian_with_process_noise_only_if_the_arrival_cost_has_it(method, drift):
    found = casmhe.observability(table(), LINEAR, method)
    assert found.span_s == {1: 5, 2: 10, 5: 25}  # those that the log is long enough for
    for every in found.determined:
        assert_matches(found, every, *stacked(HORIZON * every, drift))


def test_missing_readings_tell_nothing_and_a_late_one_counts_at_its_time():
    given = table()
    given["y"][[21, 24, 30]] = given["z"][22:27] = np.nan
    read = np.isfinite(np.column_stack([given["y"], given["z"]])[21:31]).ravel()
    order = np.r_[:27, 28, 27, 29:ROWS]
    found = casmhe.observability(
        {name: each[order] for name, each in given.items()}, LINEAR, KALMAN, every=2, end_s=30.5
    )
    slopes, covariance = stacked(10, DRIFT)
    assert found.end_s == 30
    assert_matches(found, 2, slopes[read], covariance[np.ix_(read, read)])


def test_readings_after_a_restart_tell_little_of_the_state_before():
    given = table()
    given["y"][32:] += 100
    found = casmhe.observability(given, LINEAR, FIXED, every=2, end_s=39)
    before = np.linalg.svd(stacked(2, 0)[0] * STD / np.tile(NOISE, 2)[:, None], compute_uv=False)
    assert found.singular_values[2][0] == pytest.approx(before[0], rel=0.03)
    assert casmhe.observability(table(), LINEAR, FIXED, every=2, end_s=39).singular_values[2][0] > 1.3 * before[0]


def test_filtered_has_each_sample_and_the_mean_of_its_gap():
    found = casmhe.observability(table(), LINEAR, casmhe.filtered(horizon=HORIZON, every=4, arrival="kalman"), every=4)
    used = np.kron(np.eye(HORIZON), np.kron([[1 / 3, 1 / 3, 1 / 3, 0], [0, 0, 0, 1]], np.eye(2)))
    slopes, covariance = stacked(4 * HORIZON, DRIFT)
    assert_matches(found, 4, used @ slopes, used @ covariance @ used.T)


def test_of_two_factors_only_the_product_is_determined():
    model = casmhe.Model(
        states={"level": Variable(0, std=1)},
        parameters={"a": Variable(1, std=0.3), "b": Variable(1, std=0.3)},
        inputs=["u"],
        outputs={"y": 0.05},
        step=lambda m: {"level": 0.5 * m.level + m.a * m.b * m.u},
        measure=lambda m: {"y": m.level},
    )
    rng, level = np.random.default_rng(1), [0.0]
    for u in (inputs := rng.normal(size=ROWS))[:-1]:
        level.append(0.5 * level[-1] + 1.2 * u)
    given = {"time_s": np.arange(ROWS), "u": inputs, "y": level + rng.normal(0, 0.05, ROWS)}
    found = casmhe.observability(given, model, casmhe.standard(horizon=8), every=[1, 3])
    assert found.rank_range == {1: (2, 2), 3: (2, 2)}
    assert found.determined == {1: 2, 3: 2}
    unseen = found.directions[3].iloc[-1]
    assert (abs(unseen.a), unseen.a + unseen.b, unseen.level) == pytest.approx((0.5**0.5, 0, 0), abs=1e-6)
    assert found.std_share.a[3] == pytest.approx(0.5**0.5, abs=0.01)


def test_a_cell_has_the_slopes_of_its_simulation_at_the_samples_of_multirate():
    cell, soc0, step = casmhe.load_cell("paper"), 0.7, 1e-6
    log = casmhe.simulate(cell, duration_s=130, soc0=soc0, noise_v=0)
    method = casmhe.multirate(horizon=11, every=20, free="constants")
    found = casmhe.observability(log[:126], cell, method, every=20, soc0=soc0)
    assert (found.own, found.end_s, found.span_s) == (20, 125, {20: 125})

    def slope(moved):
        up, down = (
            casmhe.simulate(**{"cell": cell, "soc0": soc0} | moved(by), profile=log, noise_v=0) for by in (step, -step)
        )
        return (up["voltage_v"] - down["voltage_v"])[np.r_[20:121:20, 121:126]] / (2 * step * cell.noise.voltage_v)

    def shifted(curve, by):
        mean = np.mean(curve(np.linspace(0, 1, 10_001)))
        return type(curve)((curve.coefficients[0] + by * mean, *curve.coefficients[1:]))

    def with_pair(**changes):
        return {"cell": replace(cell, pairs=(replace(pair, **changes),))}

    (pair,) = cell.pairs
    slopes = [
        DEFAULTS.first_cubic * slope(lambda by: {"cell": replace(cell, r0_ohm=shifted(cell.r0_ohm, by))}),
        DEFAULTS.first_cubic * slope(lambda by: with_pair(r_ohm=shifted(pair.r_ohm, by))),
        DEFAULTS.first_cubic * slope(lambda by: with_pair(c_f=shifted(pair.c_f, by))),
        DEFAULTS.first_soc * slope(lambda by: {"soc0": soc0 + by}),
    ]
    # A simulation starts at rest, so it has no slope to the pair's first voltage.
    root = found.singular_values[20][:, None] * found.directions[20].drop(columns="v1_v").to_numpy()
    assert root.T @ root == pytest.approx(np.array(slopes) @ np.transpose(slopes), rel=2e-3)


def test_a_pack_has_the_window_of_its_mean_cell():
    log, method = casmhe.simulate("paper", duration_s=40, soc0=0.7), casmhe.multirate(horizon=11, free="constants")
    of_pack = {"time_s": log["time_s"], "current_a": 2 * log["current_a"], "voltage_v": 4 * log["voltage_v"]}
    one, pack = casmhe.observability(log, "paper", method), casmhe.observability(of_pack, "paper", method, pack="4s2p")
    assert (pack.own, pack.span_s) == (None, {1: 11, 2: 17, 5: 35})  # its own window is too long for this log
    assert pack.singular_values[5] == pytest.approx(one.singular_values[5])


def test_the_table_and_the_figure_show_each_spacing(tmp_path):
    found = casmhe.observability(table(), LINEAR, casmhe.standard(horizon=HORIZON, every=3))
    assert [line.split()[0] for line in repr(found).splitlines()[2:-1]] == ["1", "2", "3*", "5"]
    counts, spectrum, _ = found.plot(tmp_path / "figure.svg").axes
    assert [bar.get_height() for bar in counts.patches] == [*found.rank.values(), *found.determined.values()]
    assert spectrum.lines[2].get_ydata() == pytest.approx(found.singular_values[3])
    assert (tmp_path / "figure.svg").stat().st_size


def test_a_window_without_readings_determines_nothing():
    given = table() | dict.fromkeys("yz", np.full(ROWS, np.nan))
    found = casmhe.observability(given, LINEAR, FIXED, every=1)
    assert found.rank == found.determined == {1: 0}
    assert found.std_share.to_numpy() == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "ekf"}, "has no window"),
        ({"method": "kalman"}, "use one of"),
        ({"every": [1, 0]}, "every is 0"),
        ({"every": "auto"}, "every is 'auto'"),
        ({"every": []}, "every is empty"),
        ({"every": [8]}, "N_Ts = 8 takes 41 rows, and the log has 40"),
        ({"log": table(5)}, "N_Ts = 1 takes 6 rows"),
        ({"log": table(0)}, "the log has 0"),
        ({"end_s": 3}, "up to 3 s there are 4"),
        ({"end_s": 40}, "from 0 to 39 s"),
        ({"end_s": "late"}, "end_s is 'late'"),
        ({"soc0": 0.5}, "for a cell"),
        ({"log": {"time_s": [0, 1]}}, "y is not given"),
        ({"log": table() | {"time_s": np.full(ROWS, np.nan)}}, "row 1 has no time"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        casmhe.observability(**{"log": table(), "cell_or_model": LINEAR, "method": FIXED} | changes)
