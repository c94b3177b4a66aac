from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from reference.dense_gaussian import prior, random_covariance, random_dynamics
from reference.linear_truth import draw, linear_model
from scipy import stats

import latentneuro as ln
from latentneuro.analysis.decoding import StateSpace, calibrate_decoder, fit_depth_distributions


def test_diagonal_dynamics_give_the_papers_closed_form():
    decay, push, noise = np.array([0.9, 0.5]), np.array([0.3, 2.0]), np.array([1.0, 2.0, 0.5])
    tuning = np.random.default_rng(0).normal(size=(3, 2))
    model = StateSpace(np.diag(decay), np.diag(push), tuning, np.diag(noise), dt=0.05)
    expected = tuning**2 @ (push / (1 - decay**2)) / noise / 0.05
    assert_allclose(model.depth(), expected)
    assert_allclose(model.signal_to_noise().diagonal(), expected)
    assert_allclose(model.depth_over_time(400, initial_covariance=np.zeros((2, 2)))[[0, -1]], [0 * expected, expected])
    assert_allclose(model.trajectory_depth(1), expected)


def test_with_correlated_noise_depth_is_not_the_matrix_diagonal():
    rng = np.random.default_rng(0)
    model = replace(linear_model(rng), noise=random_covariance(rng, 6))
    signal = model.tuning @ scipy.linalg.solve_discrete_lyapunov(model.dynamics, model.dynamics_noise) @ model.tuning.T
    assert_allclose(model.signal_to_noise(), signal @ np.linalg.inv(model.noise))
    assert_allclose(model.depth(), signal.diagonal() / model.noise.diagonal())


def test_time_varying_and_trajectory_forms_equal_the_dense_covariance():
    rng = np.random.default_rng(1)
    dynamics = np.stack([random_dynamics(rng, 2, 1.2) for _ in range(5)])
    noises, tuning = np.stack([random_covariance(rng, 2) for _ in range(5)]), rng.normal(size=(5, 3, 2))
    start, model = random_covariance(rng, 2), StateSpace(dynamics, noises, tuning, 2 * np.eye(3), dt=0.1)
    whole, readout = prior(np.zeros(2), start, dynamics, np.zeros((5, 2)), noises)[1], scipy.linalg.block_diag(*tuning)
    instantaneous = (readout @ whole @ readout.T).diagonal().reshape(5, 3) / 2 / 0.1
    assert_allclose(model.depth_over_time(5, initial_covariance=start), instantaneous)
    summed = np.hstack(list(tuning))
    assert_allclose(
        model.trajectory_depth(5, initial_covariance=start), (summed @ whole @ summed.T).diagonal() / (2 * 5 * 0.1)
    )
    with pytest.raises(ln.InputError, match="no steady state"):
        model.depth()


def test_coloured_noise_has_the_variance_of_its_impulse_response():
    rng = np.random.default_rng(2)
    white = linear_model(rng, channels=3)
    lags = np.stack([random_dynamics(rng, 3, 0.5), 0.2 * np.eye(3)])
    responses = [np.zeros((3, 3)), np.eye(3)]
    for _ in range(300):
        responses.append(lags[0] @ responses[-1] + lags[1] @ responses[-2])
    variance = np.square(responses).sum((0, 2))
    coloured = replace(white, noise_dynamics=lags)
    assert_allclose(coloured.depth(), white.depth() / variance)
    # The sum of two samples responds to each innovation with the sum of two neighbouring responses.
    pair = np.square(np.add(responses[1:], responses[:-1])).sum((0, 2))
    assert_allclose(coloured.trajectory_depth(2), white.trajectory_depth(2) * 2 / pair)


def test_depth_is_the_same_in_continuous_time_and_at_every_bin_width():
    model = replace(linear_model(np.random.default_rng(3)), dt=0.05)
    continuous = model.continuous()
    assert_allclose(continuous.sampled(0.05).dynamics, model.dynamics)
    assert_allclose(continuous.sampled(0.05).dynamics_noise, model.dynamics_noise, atol=1e-12)
    assert_allclose(continuous.depth(), model.depth())
    assert_allclose(continuous.sampled(0.007).depth(), model.depth())
    with pytest.raises(ln.InputError, match="narrower bins"):
        replace(model, dynamics=-0.5 * np.eye(2)).continuous()


def test_a_transposed_tuning_is_refused():
    with pytest.raises(ln.InputError, match="2 channels by 5 states"):
        StateSpace(np.eye(2), np.eye(2), np.ones((2, 5)), np.eye(5))


@pytest.mark.parametrize("colour", [0.0, 0.6])
def test_credible_intervals_cover_the_true_depth(colour):
    rng = np.random.default_rng(4)
    truth = linear_model(rng, channels=400)
    decoder = calibrate_decoder(*draw(truth, rng, 1500, colour), noise="diag")
    true = (truth.tuning @ decoder.model.stationary_covariance * truth.tuning).sum(1)
    low, high = decoder.depth_interval(probability=0.9, draws=1000).T
    assert 0.85 < np.mean((low < true) & (true < high)) < 0.97


def test_directions_depths_and_shares_on_simulated_reaches():
    truth = ln.datasets.reaching(200, seed=1)
    decoder = calibrate_decoder(truth.neural, truth.kinematics)
    best, table = decoder.ranking()[:10], decoder.depth_table()
    assert np.abs((decoder.preferred_directions() - truth.directions + 180) % 360 - 180)[best].max() < 10
    assert stats.spearmanr(decoder.modulation_depth(), truth.gains**2 / decoder.baseline).statistic > 0.95
    size = decoder.size_for_share(0.9)
    assert table["cumulative_share"].iloc[size - 2] < 0.9 <= table["cumulative_share"].iloc[size - 1]
    assert decoder.size_for_share(1) == 40


def test_a_heavy_tail_is_fitted_by_the_pareto_and_rejects_the_weibull():
    depths = stats.genpareto.rvs(0.93, scale=0.06, size=400, random_state=0)
    fits = fit_depth_distributions(depths, n_resamples=24)
    assert fits.index.tolist() == ["generalised_pareto", "weibull"]
    assert_allclose(fits.iloc[0][["shape", "scale"]], [0.93, 0.06], rtol=0.2)
    assert fits["p"].iloc[0] > 0.05 > fits["p"].iloc[1]
    ax = ln.plots.decoding.depth_distribution(depths, fits)
    assert [text.get_text().split(",")[0] for text in ax.get_legend().texts][1:] == ["Generalised Pareto", "Weibull"]
    with pytest.raises(ln.InputError, match="at least 5"):
        fit_depth_distributions([1, 2, 0, 0, 0])
