"""Forecasts against closed forms, and the coverage of their intervals."""

import dataclasses

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from reference.emissions import phases, regression
from reference.given import forward_backward
from scipy import stats
from scipy.special import softmax

import latentneuro as ln
from latentneuro._support.memory import limited_to
from latentneuro.testing import suite

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
MANY = 20_000
CHAIN = {"initial": np.array([0.6, 0.4]), "transitions": np.array([[0.9, 0.1], [0.3, 0.7]])}
GAUSSIAN = CHAIN | {"means": np.array([[10.0, -2], [12, 3]]), "variances": np.array([[1.0, 9], [4, 4]])}
VAR = {
    "initial": np.ones(1),
    "transitions": np.ones((1, 1)),
    "coefficients": np.array([[[[0.9, 0.3], [-0.2, 0.6]], [[-0.4, 0.0], [0.1, 0.2]]]]),
    "biases": np.array([[1.0, -0.5]]),
    "covariances": np.array([[[1.0, 0.4], [0.4, 0.5]]]),
    "presample_mean": np.array([3.0, 1.0]),
    "presample_covariance": np.array([[2.0, -0.5], [-0.5, 1.0]]),
}


def unequal(lengths=(12, 1, 4, 6), centre=(11, 0)):
    """Short trials share a lane."""
    rng = np.random.default_rng(0)
    return [centre + rng.normal(size=(length, 2)) * [1.5, 3] for length in lengths]


def log_evidence(x, params):
    return np.nansum(stats.norm.logpdf(x[:, None], params["means"], np.sqrt(params["variances"])), axis=-1)


def shares_ahead(x, params, n_steps):
    belief = forward_backward(params["initial"], params["transitions"], log_evidence(x, params))[1][-1]
    return np.array([belief @ np.linalg.matrix_power(params["transitions"], step + 1) for step in range(n_steps)])


def assert_mixture(found, trial, shares, means, variances):
    """That a trial's forecast is Gaussians `(state, channel)` in these shares `(step, state)`."""
    assert (np.abs(found.mean[trial] - shares @ means) < 4.5 * found.mean_error[trial]).all()
    for end, expected in ((found.lower, 0.05), (found.upper, 0.95)):
        below = np.einsum("hk,hkc->hc", shares, stats.norm.cdf(end[trial][:, None], means, np.sqrt(variances)))
        np.testing.assert_allclose(below, expected, atol=4.5 * np.sqrt(0.05 * 0.95 / MANY))


def assert_gaussian(found, trial, mean, variance):
    for step in range(len(mean)):
        own = {name: getattr(found, name)[:, step : step + 1] for name in ("mean", "lower", "upper", "mean_error")}
        assert_mixture(dataclasses.replace(found, **own), trial, np.ones((1, 1)), mean[[step]], variance[[step]])
    np.testing.assert_allclose(found.mean_error[trial], np.sqrt(variance / MANY), rtol=0.05)


def dense_var(x, params, n_steps):
    """The mean and variance of what follows, by conditioning the joint Gaussian of the whole series."""
    (n_lags, width, _), total = params["coefficients"][0].shape, len(x) + n_steps
    system, noise = np.eye(total * width).reshape(total, width, total, width), np.zeros((total, width, total, width))
    drive = np.where(np.arange(total)[:, None] < n_lags, params["presample_mean"], params["biases"])
    for time in range(total):
        noise[time, :, time] = params["presample_covariance"] if time < n_lags else params["covariances"][0]
        for lag in range(n_lags * (time >= n_lags)):
            system[time, :, time - 1 - lag] = -params["coefficients"][0, lag]
    inverse = np.linalg.inv(system.reshape(total * width, -1))
    mean, covariance = inverse @ drive.ravel(), inverse @ noise.reshape(inverse.shape) @ inverse.T
    seen = np.flatnonzero(~np.isnan(x))
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    mean, covariance = mean + gain @ (x.ravel()[seen] - mean[seen]), covariance - gain @ covariance[seen]
    return mean.reshape(total, -1)[len(x) :], covariance.diagonal().reshape(total, -1)[len(x) :]


def with_gaps():
    arrays = unequal((14, 1, 4, 6, 2, 5, 3), (1, 0))
    arrays[0][-5:, 1] = arrays[0][-2, 0] = arrays[2][:, 0] = arrays[3][-2:] = arrays[3][-3, 0] = np.nan
    arrays[4][0, 1] = arrays[6][:] = np.nan
    return arrays


def test_an_hmm_follows_the_powers_of_its_transitions():
    arrays = unequal()
    arrays[0][-1] = arrays[2][-1, 0] = np.nan
    found = ln.Fit.from_params(ln.GaussianHMM(2, "diag"), GAUSSIAN, arrays).forecast(arrays, 4, n_draws=MANY)
    assert found.mean.shape == found.lower.shape == found.upper.shape == (4, 4, 2) and not found.warnings
    for trial, x in enumerate(arrays):
        assert_mixture(found, trial, shares_ahead(x, GAUSSIAN, 4), GAUSSIAN["means"], GAUSSIAN["variances"])


def test_inputs_to_come_drive_the_moves():
    rng, arrays = np.random.default_rng(1), unequal()
    past, ahead = [5 * rng.normal(size=(len(x), 1)) for x in arrays], 5 * rng.normal(size=(4, 3, 1))
    params = GAUSSIAN | {"input_weights": np.array([[[0.0], [0.6]], [[0.2], [-0.3]]])}
    trials = ln.Trials(arrays, inputs=past)
    fit = ln.Fit.from_params(ln.GaussianHMM(2, "diag", inputs=True), params, trials)
    found = fit.forecast(trials, 3, inputs=ahead, n_draws=MANY)
    for trial, x in enumerate(arrays):
        drive = np.einsum("iju,tu->tij", params["input_weights"], np.vstack([past[trial], ahead[trial]]))
        evidence = np.vstack([log_evidence(x, params), np.zeros((3, 2))])
        shares = forward_backward(params["initial"], softmax(np.log(params["transitions"]) + drive, 2), evidence)[1]
        assert_mixture(found, trial, shares[-3:], params["means"], params["variances"])
    for wrong, words in [
        (None, r"inputs=, of shape \(4, 3, 1\)"),
        (ahead[:2], "has shape"),
        (ahead * np.nan, "finite"),
    ]:
        with pytest.raises(ln.InputError, match=words):
            fit.forecast(trials, 3, inputs=wrong)


def test_a_state_that_has_just_begun_lasts_its_dwell():
    params = CHAIN | {"rates": np.array([[1e-4, 1e-4], [30.0, 2]])}
    counts = np.array([[0, 0]] * 6 + [[30, 2]])
    found = ln.Fit.from_params(ln.PoissonHMM(2, dwell=3), params).forecast(counts, 6, n_draws=MANY)
    assert (found.lower[0, :2] == stats.poisson.ppf(0.05, [30, 2])).all() and found.lower[0, -1, 0] == 0
    # It ends at the third of the proposals that each come with probability 0.3.
    lasting = stats.binom.cdf(2, np.arange(1, 7), 0.3)
    np.testing.assert_allclose(found.mean[0, :, 0], 30 * lasting, atol=0.4)


@pytest.mark.parametrize("arrays", [unequal(centre=(1, 0)), with_gaps()], ids=["complete", "gaps"])
def test_one_autoregressive_state_gives_the_forecast_of_a_var(arrays):
    found = ln.Fit.from_params(ln.ARHMM(1, 2), VAR, arrays).forecast(arrays, 5, n_draws=MANY)
    assert not found.warnings
    for trial, x in enumerate(arrays):
        assert_gaussian(found, trial, *dense_var(x, VAR, 5))


def test_a_blank_end_is_more_steps_ahead_and_other_gaps_are_said_to_be_approximate():
    params = {name: np.concatenate([VAR[name], -VAR[name] / 2]) for name in ("coefficients", "biases")}
    params = VAR | CHAIN | params | {"covariances": np.tile(VAR["covariances"], (2, 1, 1))}
    params["input_weights"] = np.array([[[0.0], [2]], [[0], [2]]])
    fit, x = ln.Fit.from_params(ln.ARHMM(2, 2, inputs=True), params), unequal(centre=(1, 0))[0]
    inputs = np.where(np.arange(17) == 13, 3.0, -1)[:, None]
    whole = fit.forecast(ln.Trials(x, inputs=inputs[:12]), 5, inputs=inputs[None, 12:])
    blank = ln.Trials(np.vstack([x, np.full((3, 2), np.nan)]), inputs=inputs[:15])
    later = fit.forecast(blank, 2, inputs=inputs[None, 15:])
    np.testing.assert_array_equal(later.mean, whole.mean[:, 3:])
    x[-2, 0] = np.nan
    gappy = fit.forecast(ln.Trials(x, inputs=inputs[:12]), 5, inputs=inputs[None, 12:])
    assert not later.warnings and [note.kind for note in gappy.warnings] == ["gaps"]


def test_heavy_tails_give_the_quantiles_of_a_t():
    x = unequal(centre=(1, 0))[0]
    fit = ln.Fit.from_params(ln.ARHMM(1, 2, tails="student"), VAR | {"degrees": np.array([3.0])})
    found, (mean, variance) = fit.forecast(x, 1, level=0.98, n_draws=MANY), dense_var(x, VAR, 1)
    np.testing.assert_allclose(stats.t.cdf(found.upper[0], 3, mean, np.sqrt(variance)), 0.99, atol=0.003)


def test_a_mixture_weighs_its_clusters_by_the_trial():
    members, arrays = [GAUSSIAN, GAUSSIAN | {"means": GAUSSIAN["means"][::-1] + 1}], unequal()
    params = {name: np.stack([own[name] for own in members]) for name in GAUSSIAN} | {"cluster_weights": [0.3, 0.7]}
    fit = ln.Fit.from_params(ln.MixtureOfHMMs(ln.GaussianHMM(2, "diag"), 2), params, arrays)
    found = fit.forecast(arrays, 3, n_draws=MANY)
    for trial, x in enumerate(arrays):
        scores = [forward_backward(*CHAIN.values(), log_evidence(x, own))[0] for own in members]
        weights = softmax(np.log([0.3, 0.7]) + scores)
        shares = np.hstack([weight * shares_ahead(x, own, 3) for weight, own in zip(weights, members, strict=True)])
        assert_mixture(found, trial, shares, *(params[name].reshape(4, 2) for name in ("means", "variances")))


def test_a_fitted_group_is_forecast_by_its_own_parameters():
    trials = ln.Trials(unequal((12, 1, 4, 6, 3)), groups=list("abbba"))
    params = GAUSSIAN | {"means_spread": 1.0, "means_deviations": np.random.default_rng(0).normal(size=(2, 2, 2))}
    fit = ln.Fit.from_params(ln.Hierarchical(ln.GaussianHMM(2, "diag"), "means"), params, trials)
    found = fit.forecast(trials, 2, n_draws=MANY)
    for trial, (x, group) in enumerate(zip(trials.arrays, trials.groups, strict=True)):
        own = fit.for_group(group).params
        assert_mixture(found, trial, shares_ahead(x, own, 2), own["means"], own["variances"])


@pytest.mark.slow
def test_a_new_group_is_forecast_with_the_uncertainty_about_its_own_parameters():
    fitted = ln.Trials(unequal(), groups=list("abcd"))
    params = {name: value[:1] for name, value in GAUSSIAN.items()} | {"initial": [1.0], "transitions": [[1.0]]}
    params |= {"means_spread": 2.0, "means_deviations": np.zeros((4, 1, 2))}
    fit = ln.Fit.from_params(ln.Hierarchical(ln.GaussianHMM(1, "diag"), "means"), params, fitted)
    x = np.array([[15.0, -8]])
    found = fit.forecast(ln.Trials([x] * 40 + fitted.arrays[:1], groups=["new"] * 40 + ["a"]), 1)
    prior, noise = 2**2 * (1 + 1 / 4) * fit._setup.scaling.scale**2, params["variances"][0]
    mean = params["means"][0] + prior / (prior + noise) * (x[0] - params["means"][0])
    width = 2 * stats.norm.ppf(0.95) * np.sqrt(noise + prior * noise / (prior + noise))
    np.testing.assert_allclose(found.mean[:40].mean((0, 1)), mean, atol=0.2)
    np.testing.assert_allclose((found.upper - found.lower)[:40].mean((0, 1)), width, rtol=0.04)
    np.testing.assert_allclose(found.mean_error[:40].mean(0), found.mean[:40].std(0), rtol=0.35)
    np.testing.assert_allclose(found.mean[40], params["means"], atol=0.4)


def test_a_tvdbn_carries_on_with_the_weights_that_it_has_tracked():
    weights, bias, noise = VAR["coefficients"][0, 0], VAR["biases"][0], VAR["covariances"][0]
    params = {"weights": weights, "bias": bias, "noise": noise, "spread": 0.05, "drift": 0.01, "unknown_past": 2.0}
    arrays = unequal(centre=(1, 0))
    found = ln.Fit.from_params(ln.TVDBN(), params).forecast(arrays, 1, n_draws=MANY)
    for trial, x in enumerate(arrays):
        # What the starting weights leave is a Gaussian process in the regressors.
        sources, time = np.vstack([np.zeros(2), x]), np.arange(len(x) + 1)
        kernel = (1 + sources @ sources.T) * (0.05 + 0.01 * np.minimum.outer(time, time)) + np.diag(1 + 2 * (time == 0))
        fixed, gain = sources @ weights.T + bias, np.linalg.solve(kernel[:-1, :-1], kernel[:-1, -1])
        variance = (kernel[-1, -1] - gain @ kernel[:-1, -1]) * noise.diagonal()
        assert_gaussian(found, trial, (fixed[-1] + gain @ (x - fixed[:-1]))[None], variance[None])


def test_a_tvdbn_whose_weights_stand_still_is_a_var_across_gaps():
    plain = VAR | {"coefficients": VAR["coefficients"][:, :1], "presample_mean": VAR["biases"][0]}
    plain["presample_covariance"] = 3 * VAR["covariances"][0]
    params = {"weights": plain["coefficients"][0, 0], "bias": plain["biases"][0], "noise": plain["covariances"][0]}
    fit = ln.Fit.from_params(ln.TVDBN(), params | {"spread": 0.0, "drift": 0.0, "unknown_past": 2.0})
    arrays = [with_gaps()[index] for index in (0, 1, 3, 4)]
    found = fit.forecast(arrays, 3, n_draws=MANY)
    for trial, x in enumerate(arrays):
        assert_gaussian(found, trial, *dense_var(x, plain, 3))


def test_a_users_emission_gets_its_past_and_the_inputs_to_come():
    arrays, ahead = unequal(), np.random.default_rng(0).normal(size=(4, 3, 1))
    params = {"initial": [1.0], "transitions": [[1.0]], "weights": [[[2.0], [-1]]], "means": [[1.0, 0]]}
    params |= {"echoes": [[[0.5, 0.2], [-0.3, 0.4]]], "scales": [[0.1, 0.1]]}
    trials = ln.Trials(arrays, inputs=[np.ones((len(x), 1)) for x in arrays])
    found = ln.Fit.from_params(ln.HMM(1, regression, n_lags=2), params, trials).forecast(trials, 3, inputs=ahead)
    for trial, x in enumerate(arrays):
        series = [np.zeros(2), *x]
        for known in ahead[trial]:
            series.append([1, 0] + known * [2, -1] + series[-1] * [0.5, 0.2] + series[-2] * [-0.3, 0.4])
        np.testing.assert_allclose(found.mean[trial], series[-3:], atol=0.02)


def test_angles_are_averaged_on_the_circle():
    params = {"initial": [1.0], "transitions": [[1.0]], "angle": [[3.1, 0]], "concentration": [[8.0, 8]]}
    found = ln.Fit.from_params(ln.HMM(1, phases), params, [[3.0, 0.1]]).forecast([[3.0, 0.1]], 1, n_draws=MANY)
    reach = stats.vonmises.ppf(0.95, 8)
    for values, shift in ((found.lower, -reach), (found.mean, 0), (found.upper, reach)):
        np.testing.assert_allclose(values[0, 0], np.array([3.1, 0]) + shift, atol=0.03)


def test_a_channel_that_follows_from_the_others_gets_its_own_interval():
    x = np.array(ln.Fit.from_params(ln.ARHMM(1, 2), VAR).sample(4, 60).arrays)
    wider = np.dstack([x, -x.sum(-1)])
    fit = ln.fit(ln.ARHMM(1, 2), wider, ln.EM(restarts=1), progress=False)
    found = fit.forecast(wider, 1, n_draws=MANY)
    np.testing.assert_allclose(found.mean.sum(-1), 0, atol=1e-9)
    width = 2 * stats.norm.ppf(0.95) * np.sqrt(fit.params["covariances"][0].diagonal())
    np.testing.assert_allclose((found.upper - found.lower)[:, 0], np.tile(width, (4, 1)), rtol=0.04)


def test_trials_past_the_memory_limit_go_in_parts_and_one_too_long_by_its_end():
    arrays = unequal((200_000, 1, 4, 6, 9, 2))
    fit = ln.Fit.from_params(ln.GaussianHMM(2, "diag"), GAUSSIAN)
    with limited_to(25e6):
        found = fit.forecast(arrays, 2, n_draws=MANY)
        with pytest.raises(ln.InputError, match=r"Forecasting 50 steps .* needs about"):
            fit.forecast(arrays, 50, n_draws=MANY)
    assert [(note.kind, note[:8]) for note in found.warnings] == [("rough_forecast", "Trial 0 ")]
    for trial, x in enumerate(arrays):
        assert_mixture(found, trial, shares_ahead(x[-200:], GAUSSIAN, 2), GAUSSIAN["means"], GAUSSIAN["variances"])


def test_a_mean_that_runs_away_is_not_passed_off_as_known():
    params = GAUSSIAN | {"degrees": np.array([0.8, 0.8])}
    found = ln.Fit.from_params(ln.GaussianHMM(2, "diag", tails="student"), params).forecast(unequal(), 5)
    assert [note.kind for note in found.warnings] == ["rough_forecast"]
    assert np.isfinite(found.upper).all() and "one extreme draw" in repr(found)
    silent = ln.Fit.from_params(ln.PoissonHMM(2), CHAIN | {"rates": np.full((2, 1), 1e-7)}).forecast([[0]], 1)
    assert silent.mean == 0 and silent.mean_error > 1e-7


def test_the_seed_decides_and_bad_requests_are_refused():
    fit, arrays = ln.Fit.from_params(ln.GaussianHMM(2, "diag"), GAUSSIAN), unequal()
    first, again, other = (fit.forecast(arrays, 2, seed=seed).mean for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).all()
    wrong = {"n_steps": 0, "level": 90, "seed": -1, "n_draws": 10, "inputs": np.ones((4, 2, 1))}
    for name, value in wrong.items():
        with pytest.raises(ln.InputError, match=name):
            fit.forecast(arrays, **{"n_steps": 2, name: value})
    for model, words in ((ln.TDEHMM(2, 1), "overlapping windows"), (ln.Smoothed(1), "Smoothed has no way to forecast")):
        with pytest.raises(ln.InputError, match=words):
            ln.fit(model, arrays, ln.EM(restarts=1, max_iter=2), progress=False).forecast(arrays, 2)


@pytest.mark.slow
def test_a_posterior_widens_the_intervals_to_what_few_samples_allow():
    x = np.random.default_rng(0).normal(size=(5, 300))
    model = ln.GMM(1, "diag", start={"variances": np.ones((1, 300))}, frozen="variances")
    posterior = ln.fit(model, x, ln.NUTS(chains=1, warmup=150, draws=200), progress=False)
    found = posterior.forecast(x, 1, n_draws=4000)
    doubt = 1 / (5 + 1 / (model.prior.mean_scale * x.std(0)) ** 2)
    widths = (found.upper - found.lower)[0, 0] / (2 * stats.norm.ppf(0.95))
    assert widths.mean() == pytest.approx(np.sqrt(1 + doubt).mean(), rel=0.015)
    # The error allows for the 100 draws of the parameters, which more paths do not make up for.
    assert np.std((found.mean[0, 0] - x.mean(0)) / found.mean_error[0, 0]) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ln.ARHMM(2, 2), ln.HMFA(3, 2, dwell=2), ln.TVDBN()], ids=repr)
def test_the_intervals_of_a_fit_to_its_own_kind_of_data_cover(model):
    data, once = ln.datasets.ecog(40, 40, 5).trials, ln.EM(restarts=1)
    x = np.array(ln.fit(model, data, once, progress=False).sample(700, 40).arrays)
    found = ln.fit(model, x[:200], once, progress=False).forecast(x[200:, :32], 8)
    inside = ((found.lower <= x[200:, 32:]) & (x[200:, 32:] <= found.upper)).mean(-1)
    assert (np.abs(inside.mean(0) - 0.9) < 4 * inside.std(0) / np.sqrt(500)).all()


class Forgetful(ln.ARHMM):
    def simulate_ahead(self, params, batch, *rest):
        return super().simulate_ahead(params, dataclasses.replace(batch, x=jnp.zeros_like(batch.x)), *rest)


class Overconfident(ln.ARHMM):
    def simulate_ahead(self, params, *rest):
        return super().simulate_ahead(params | {"covariances": params["covariances"] / 9}, *rest)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Forgetful, Overconfident])
def test_check_model_finds_a_wrong_forecast(kind):
    trials = ln.Fit.from_params(ln.ARHMM(1, 2), VAR).sample(8, 30)
    with pytest.raises(AssertionError, match="- forecast: "):
        ln.testing.check_model(kind(1, 1), trials, skip=set(suite.CHECKS) - {"forecast"})


def test_the_plot_puts_the_forecast_after_the_trial():
    trials = ln.Trials(unequal(), 10.0, channels=["a", "b"], tmin=-0.2)
    found = ln.Fit.from_params(ln.GaussianHMM(2, "diag"), GAUSSIAN, trials).forecast(trials, 2)
    ax = ln.plots.fits.forecast(found, trials, trial=2, channel="b", actual=np.ones((4, 5, 2)))
    given, mean, actual = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(mean, np.column_stack([[0.2, 0.3], found.mean[2, :, 1]]))
    assert (given[:, 1] == trials.arrays[2][:, 1]).all() and len(actual) == 2
    with pytest.raises(ln.InputError, match="of 4 trials"):
        ln.plots.fits.forecast(found, trials[:2])
    plt.close("all")
