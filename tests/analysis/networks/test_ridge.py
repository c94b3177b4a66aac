import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import latentneuro as ln
from latentneuro.analysis import networks


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def by_scikit_learn(x, end, window, lag, width, penalty, standardise):
    rows = np.arange(end - window + 1, end + 1)
    rows = rows[~np.isnan(x[rows] + x[rows - lag]).any(axis=1)]
    share = np.exp(-(((end - rows) / width) ** 2))
    share /= share.sum()
    sides = [x[rows - lag], x[rows]]
    if standardise:
        sides = [side / np.sqrt(np.diag(np.cov(side.T, aweights=share, ddof=0))) for side in sides]
    return Ridge(penalty, fit_intercept=standardise, solver="svd").fit(*sides, sample_weight=share).coef_


@pytest.mark.parametrize("standardise", [True, False])
@pytest.mark.parametrize(
    ("n_channels", "window", "lag", "penalty"),
    [(3, 20, 1, 0.1), (57, 80, 3, 0.01), (61, 30, 2, 1.0), (30, 70, 1, 1e-7)],
)
def test_equals_scikit_learns_weighted_ridge(n_channels, window, lag, penalty, standardise):
    x = noise(140, n_channels).cumsum(axis=0) * 0.2 + noise(140, n_channels, seed=1) + 2
    x[50, 1] = np.nan
    estimate = networks.ridge_networks(
        x, window, step=19, lag=lag, width=0.7 * window, penalty=penalty, standardise=standardise
    )
    expected = [by_scikit_learn(x, end, window, lag, 0.7 * window, penalty, standardise) for end in estimate.times]
    assert_allclose(estimate.weights()[0], expected, atol=1e-8)


def test_a_window_sees_nothing_after_its_time_stamp():
    x = noise(100, 3)
    estimate = networks.ridge_networks(ln.Trials(x, 50, tmin=-1), 0.4, step=0.02)
    changed = networks.ridge_networks(np.concatenate([x[:60], 9 * x[60:] + 4]), 20, step=1).weights()[0]
    same = (estimate.weights()[0] == changed).all(axis=(1, 2))
    assert_array_equal(same, estimate.times < -1 + 59.5 / 50)
    assert_allclose(estimate.centrality().times(), estimate.times, atol=1e-12)


def test_units_and_types_do_not_matter():
    x = np.random.default_rng(0).integers(0, 255, (2, 60, 4)).astype(np.uint8)
    expected = networks.ridge_networks(1.0 * x, 30).weights()
    for version in (x, x.astype(np.float32), x * [1e-6, 1e6, 1, 1] + [0, 0, 1e4, 0]):
        assert_allclose(networks.ridge_networks(version, 30).weights(), expected, atol=1e-10)


def test_online_steps_equal_the_batch():
    x = noise(61, 5)
    x[30, 2] = np.nan
    online = networks.OnlineRidge(5, 0.2, sfreq=100, penalty=0.3)
    assert np.isnan(online.step(x[:20])).all()
    steps = [online.step(x[20]), *(online.step(block) for block in x[21:].reshape(-1, 8, 5))]
    assert_allclose(steps, networks.ridge_networks(x, 20, step=8, penalty=0.3).weights()[0], atol=1e-12)
    online.reset()
    assert np.isnan(online.step(x[0])).all()


def test_reductions_over_chunks_equal_those_of_all_the_weights():
    trials = ln.Trials([noise(length, 70, seed=length) for length in (150, 90, 150)], 1, labels=["a", "b", "a"])
    estimate = networks.ridge_networks(trials, 20, step=1)
    weights = estimate.weights()
    assert [len(trial) for trial in weights] == [130, 70, 130]
    assert_allclose(weights[0][-1], by_scikit_learn(trials.arrays[0], 149, 20, 1, 10, 0.1, True), atol=1e-10)
    assert_allclose(estimate.mean("a"), (weights[0] + weights[2]) / 2, atol=1e-12)
    assert_allclose(estimate.mean()[:70], sum(trial[:70] for trial in weights) / 3, atol=1e-12)
    baseline = np.concatenate([trial[5:60] for trial in weights])
    scored = (weights[1] - baseline.mean(axis=0)) / baseline.std(axis=0)
    central = estimate.centrality("degree", direction="in", zscore=(25, 80))
    assert_allclose(central.arrays[1], networks.centrality(scored, "degree", direction="in"))
    assert central.labels.tolist() == ["a", "b", "a"]


def test_centrality_never_holds_all_the_weights():
    estimate = networks.ridge_networks(noise(3, 4010, 64), 10, step=1)
    tracemalloc.start()
    estimate.centrality("degree")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 4000 * 64**2 * 8 / 4


def test_absent_constant_and_lost_stretches():
    x = noise(2, 80, 4)
    x[0, :, 1], x[1, 30:60] = np.nan, np.nan
    central = networks.ridge_networks(x, 20, step=1).centrality().arrays
    assert np.isnan(central[0][:, 1]).all()
    assert_allclose(
        central[0][:, [0, 2, 3]], networks.ridge_networks(x[0][:, [0, 2, 3]], 20, step=1).centrality().arrays[0]
    )
    assert np.isnan(central[1][35]).all()
    assert np.isfinite(central[1][[0, -1]]).all()
    x[0, :, 1] = 0.1
    with pytest.warns(ln.FitWarning, match="'ch1' is constant"):
        weights = networks.ridge_networks(x[0], 20).weights()[0]
    assert not weights[:, 1].any()
    assert not weights[:, :, 1].any()


def test_rank_deficient_data_with_a_vanishing_penalty_stay_finite():
    x = noise(60, 3)
    assert np.isfinite(networks.ridge_networks(np.hstack([x, x]), 30, penalty=1e-30).weights()).all()


def test_held_out_error_equals_scikit_learns_forecast():
    x = noise(40, 3).cumsum(axis=0)
    choice = networks.choose_ridge(x, 15, widths=[6], penalties=[0.2], lag=2, standardise=False)
    errors = [by_scikit_learn(x, end, 15, 2, 6, 0.2, False) @ x[end] - x[end + 2] for end in range(16, 38)]
    assert_allclose(choice.table.error, np.mean(np.square(errors) / x[18:].var(axis=0)))


def test_held_out_prediction_adapts_the_width_and_the_penalty():
    def chosen(period, strength):
        x = noise(2000, 3)
        for time in range(1, len(x)):
            x[time] += strength * (-1) ** (time // period) * np.roll(x[time - 1], 1)
        return networks.choose_ridge(x * [1e-6, 1, 1e6], 200, n_windows=200)

    steady, switching, white = chosen(10_000, 0.9), chosen(100, 0.9), chosen(10_000, 0)
    assert switching.width < steady.width
    assert steady.penalty < 1 <= white.penalty
    assert steady.table.error[0] < 0.3 < 0.95 < white.table.error[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: networks.ridge_networks(x, 0.128), "durations are in samples"),
        (lambda x: networks.ridge_networks(x, 50), "Trial 0 has 50 samples"),
        (lambda x: networks.ridge_networks(x[:, :1], 10), "2 channels"),
        (lambda x: networks.ridge_networks(x * [1, np.nan, 1], 10), "'ch1' is NaN"),
        (lambda x: networks.ridge_networks(x, 10, penalty=0), "penalty"),
        (lambda x: networks.ridge_networks(x, "long"), "window"),
        (lambda x: networks.ridge_networks(x, 10).centrality("fame"), "measure"),
        (lambda x: networks.ridge_networks(x, 10).centrality("degree", damping=0.5), "no option 'damping'"),
        (lambda x: networks.ridge_networks(x, 10).centrality(zscore=(0, 5)), "holds no time point"),
        (lambda x: networks.ridge_networks(x, 10).mean("a"), "No trial has the label"),
        (lambda x: networks.ridge_networks(noise(400, 1000), 10).weights(), "3.1 GB"),
        (lambda x: networks.OnlineRidge(4, 10).step(x), r"\(time, 4\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ln.InputError, match=message):
        call(noise(50, 3))
