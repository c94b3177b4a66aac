"""The two-stage baselines against SciPy's smoothing and scikit-learn's PCA and factor analysis."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from sklearn.decomposition import PCA, FactorAnalysis

import latentneuro as ln
from latentneuro.data.batch import pack
from latentneuro.data.scaling import Scaling
from latentneuro.models.gpfa.smoothed import smooth

WIDTH = 1.7
FLAT = ln.Prior(mean_scale=1e3, weight_scale=1e3, variance_samples=1e-6)


def reference_smoothing(x):
    seen = ~np.isnan(x)
    total, weight = (gaussian_filter1d(part, WIDTH, 0, mode="constant") for part in (np.where(seen, x, 0), seen * 1.0))
    return total / np.where(weight > 0, weight, np.nan)


@pytest.fixture(scope="module")
def data():
    trials = ln.datasets.rotating_regimes(12, 40, 7, n_latents=2, speeds=[0.15], noise=1.0).trials
    return [x[:length] for x, length in zip(trials.arrays, [40, 22, 15] * 4, strict=True)]


def test_smoothing_stays_within_trials_and_skips_gaps(data, float64):
    data = [x.copy() for x in data]
    data[0][5:8, 1] = data[1][:, 2] = data[2][-1] = np.nan
    batch, layout = pack(ln.Trials(data), Scaling.identity(7))
    assert batch.x.shape[1] < len(data)
    for x, found, seen in zip(data, *map(layout.unpack, smooth(batch, WIDTH, causal=False)), strict=True):
        np.testing.assert_allclose(np.where(seen, found, np.nan), reference_smoothing(x), atol=1e-12)
    causal = layout.unpack(smooth(batch, WIDTH, causal=True)[0])[4]
    np.testing.assert_allclose(causal, [reference_smoothing(data[4][: t + 1])[t] for t in range(22)], atol=1e-12)
    np.testing.assert_array_equal(smooth(batch, 0.0, causal=False)[0], batch.x)


@pytest.mark.parametrize("method", ["pca", "ppca", "fa"])
def test_left_out_prediction_equals_scikit_learn(data, method):
    model = ln.Smoothed(2, method, width=WIDTH, prior=FLAT)
    fit = ln.fit(model, data, ln.EM(tol=1e-13, max_iter=3000), progress=False)
    mean, scale = np.concatenate(data).mean(0), np.concatenate(data).std(0)
    x = (np.concatenate([reference_smoothing(x) for x in data]) - mean) / scale
    peer = (FactorAnalysis(2, tol=1e-10, max_iter=10_000, svd_method="lapack") if method == "fa" else PCA(2)).fit(x)
    expected, covariance = np.zeros_like(x), peer.get_covariance()
    for channel, rest in enumerate(~np.eye(7, dtype=bool)):
        if method == "pca":
            weights = peer.components_[:, channel] @ np.linalg.pinv(peer.components_[:, rest].T)
        else:
            weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, channel])
        expected[:, channel] = peer.mean_[channel] + (x - peer.mean_)[:, rest] @ weights
    np.testing.assert_allclose((np.concatenate(fit.predict_left_out(data)) - mean) / scale, expected, atol=1e-4)
    if method == "pca":
        correlations = np.corrcoef(np.concatenate(fit.latents(data)).T, peer.transform(x).T).diagonal(2)
        np.testing.assert_allclose(np.abs(correlations), 1, atol=1e-6)
    for refused in (lambda: fit.log_likelihood(data), lambda: fit.sample(1, 5)):
        with pytest.raises(ln.InputError, match="unsmoothed data"):
            refused()


def test_they_are_compared_by_left_out_error_alone(data):
    models = {f"width {width}": ln.Smoothed(2, width=width) for width in (0.0, 1.5, 30.0)}
    table = ln.compare(models | {"gpfa": ln.GPFA(2)}, data, folds=2, progress=False).table
    assert list(table.index) == ["gpfa", "width 1.5", "width 0.0", "width 30.0"]
    assert table.elpd.isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize("bad", [{"method": "ica"}, {"width": -1}, {"width": "wide"}])
def test_a_bad_option_is_named(bad):
    with pytest.raises(ln.InputError, match=next(iter(bad))):
        ln.Smoothed(2, **bad)
