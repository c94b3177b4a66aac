"""GPFA against the joint Gaussian of all of a trial's values."""

import dataclasses

import numpy as np
import pytest
from reference import dense_gaussian as dense

import latentneuro as ln
from latentneuro.data.batch import Size, pack
from latentneuro.data.scaling import Scaling
from latentneuro.models.base import compiled

MODEL = ln.GPFA(2)


def kernel(timescale, n_times):
    lags = np.subtract.outer(np.arange(n_times), np.arange(n_times))
    return 0.999 * np.exp(-(lags**2) / (2 * timescale**2)) + 0.001 * np.eye(n_times)


def simulated(timescales, lengths, n_channels, seed):
    rng = np.random.default_rng(seed)
    params = {
        "timescales": np.array(timescales),
        "loadings": rng.normal(size=(n_channels, len(timescales))),
        "means": rng.normal(size=n_channels),
        "noise": rng.uniform(0.3, 1, n_channels),
    }
    data = []
    for length in lengths:
        z = np.array([np.linalg.cholesky(kernel(each, length)) @ rng.normal(size=length) for each in timescales]).T
        noise = np.sqrt(params["noise"]) * rng.normal(size=(length, n_channels))
        data.append(params["means"] + z @ params["loadings"].T + noise)
    return params, data


def posterior(params, x):
    units = np.eye(len(params["timescales"]))
    prior = sum(
        np.kron(kernel(each, len(x)), np.diag(unit)) for each, unit in zip(params["timescales"], units, strict=True)
    )
    return dense.posterior(
        (np.zeros(len(prior)), prior), params["loadings"], np.diag(params["noise"]), x - params["means"]
    )


@pytest.fixture(scope="module")
def example():
    params, data = simulated([1.2, 4.0], (9, 4, 1, 9, 5, 3), 4, seed=0)
    data[0][2:5, 1] = data[0][6] = data[4][:, 3] = data[5][0, 1:] = np.nan
    return params, data


def ask(method, params, data, *options, model=MODEL):
    batch, layout = pack(ln.Trials(data), Scaling.identity(4))
    result = compiled(model, method, params, batch, options=options)
    return result if method in ("log_likelihood", "expect") else layout.unpack(result)


def left_out_latents(params, x, channel):
    return posterior(params, np.where(np.arange(4) == channel, np.nan, x)).mean


def test_likelihood_and_latents_equal_the_dense_gaussian(example, float64):
    params, data = example
    np.testing.assert_allclose(ask("log_likelihood", *example), [posterior(params, x)[0] for x in data], rtol=1e-10)
    for x, smoothed, causal in zip(data, ask("latents", *example, False), ask("latents", *example, True), strict=True):
        np.testing.assert_allclose(smoothed, posterior(params, x).mean, atol=1e-9)
        np.testing.assert_allclose(causal, [posterior(params, x[: t + 1]).mean[t] for t in range(len(x))], atol=1e-9)


@pytest.mark.parametrize("reduced", [None, 1])
def test_left_out_prediction_equals_the_dense_gaussian(example, reduced, float64):
    params, data = example
    directions = np.linalg.svd(params["loadings"], full_matrices=False)[0][:, :reduced]
    kept = directions @ directions.T @ params["loadings"]
    for x, found in zip(data, ask("predict_left_out", *example, False, model=ln.GPFA(2, reduced=reduced)), strict=True):
        expected = np.array([left_out_latents(params, x, channel) @ kept[channel] for channel in range(4)]).T
        np.testing.assert_allclose(found, params["means"] + expected, atol=1e-9)


def test_statistics_equal_the_dense_gaussian(example, float64):
    params, data = example
    statistics, gram = ask("expect", *example).statistics, 0
    for x in data:
        _, mean, covariance = posterior(params, x)
        gram += np.einsum(
            "tc,tij->cij", ~np.isnan(x), np.einsum("titj->tij", covariance) + mean[:, None] * mean[..., None]
        )
    np.testing.assert_allclose(statistics.readout.gram[:, :2, :2], gram, atol=1e-9)
    for index, step in enumerate(1e-5 * np.eye(2)):
        up, down = (params["timescales"] + sign * step for sign in (1, -1))
        gain = sum(
            posterior(params | {"timescales": up}, x)[0] - posterior(params | {"timescales": down}, x)[0] for x in data
        )
        change = kernel(up[index], 9) - kernel(down[index], 9)
        assert (statistics.slopes[index] * change).sum() / 2 == pytest.approx(gain, rel=1e-5)


@pytest.mark.parametrize(("seed", "timescales"), [(1, (1.5, 4.0, 10.0)), (2, (1.0, 2.5, 6.0))])
def test_timescales_and_loadings_are_recovered(seed, timescales):
    params, data = simulated(timescales, [50, 35] * 30, 15, seed)
    fit = ln.fit(ln.GPFA(3), data, progress=False)
    assert fit.converged
    assert (np.diff(fit.history) > 0).all()
    order = np.argsort(fit.params["timescales"])
    np.testing.assert_allclose(fit.params["timescales"][order], timescales, rtol=0.1)
    assert (np.abs(np.corrcoef(fit.params["loadings"].T[order], params["loadings"].T).diagonal(3)) > 0.98).all()
    again = ln.fit(
        ln.GPFA(3), [x[:n] for x, n in zip(fit.sample(60, 50).arrays, [50, 35] * 30, strict=True)], progress=False
    )
    np.testing.assert_allclose(np.sort(again.params["timescales"]), fit.params["timescales"][order], rtol=0.1)


def test_timescales_are_found_from_a_poor_start():
    data = simulated((1.5, 4.0, 10.0), [50, 35] * 30, 15, 1)[1]
    good = ln.fit(ln.GPFA(3), data, progress=False)
    poor = ln.fit(ln.GPFA(3, start=good.params | {"timescales": np.full(3, 0.7)}), data, progress=False)
    np.testing.assert_allclose(poor.params["timescales"], good.params["timescales"], rtol=0.03)
    assert poor.converged


def test_the_reduced_form_has_no_likelihood_and_fewer_latents(example):
    fit = ln.fit(ln.GPFA(2, reduced=1), example[1], progress=False)
    assert fit.latents(example[1])[0].shape == fit.latents(example[1], orthonormal=True)[0].shape == (9, 1)
    with pytest.raises(ln.InputError, match="left-out error"):
        fit.log_likelihood(example[1])
    with pytest.raises(ln.InputError, match="only 2 latents"):
        dataclasses.replace(fit.model, reduced=3)
    with pytest.raises(ln.InputError, match="100,000 samples"):
        fit.sample(1, 100_000)


def test_a_long_recording_is_refused_with_the_estimate(monkeypatch):
    x = np.random.default_rng(0).normal(size=(50_000, 4))
    with pytest.raises(ln.InputError, match=r"100,000 x 100,000 .* needs about [\d,.e+]+ GB.*shorter trials"):
        ln.fit(MODEL, x)
    monkeypatch.setenv("LATENTNEURO_MEMORY_GB", "4")
    with pytest.raises(ln.InputError, match="above the limit of 4 GB"):
        ln.fit(ln.GPFA(2, max_size=10**6), x)


def test_draws_with_swapped_or_flipped_latents_are_aligned(example):
    params = example[0]
    swapped = params | {"timescales": params["timescales"][::-1], "loadings": params["loadings"][:, ::-1] * [1, -1]}
    draws = {name: np.array([swapped[name], params[name]]) for name in params}
    for name, values in MODEL.align(draws, params, Size(4)).items():
        np.testing.assert_array_equal(values, [params[name]] * 2)


@pytest.mark.slow
def test_many_trials_past_the_memory_limit_are_fitted_in_parts(monkeypatch):
    data = simulated((1.5, 4.0), [12, 11] * 150, 8, seed=3)[1]
    whole = ln.fit(MODEL, data, progress=False)
    monkeypatch.setenv("LATENTNEURO_MEMORY_GB", "5e-4")
    np.testing.assert_allclose(ln.fit(MODEL, data, progress=False).history, whole.history, rtol=1e-9)
