import numpy as np
import pytest
from reference.var_truth import chain, simulate
from statsmodels.tsa.api import VAR

import latentneuro as ln
from latentneuro.analysis.connectivity import dtf, windowed_mvar


def test_one_window_equals_statsmodels_in_any_units():
    x = simulate(chain(), 1, 400)[0] * [0.01, 1, 50] + [0.3, -20, 900]
    ours, theirs = windowed_mvar(x, 2, window=400), VAR(x).fit(2)
    np.testing.assert_allclose(ours.coefficients[0], theirs.coefs, rtol=1e-6)
    np.testing.assert_allclose(ours.biases[0], theirs.intercept, rtol=1e-6)
    np.testing.assert_allclose(ours.covariances[0], theirs.sigma_u, rtol=1e-6)


def test_windows_follow_a_change_and_cluster_into_its_states():
    truth = np.array([chain()] * 40 + [chain().mT] * 40)
    result = windowed_mvar(ln.Trials(simulate(truth, 150, 80), 100, tmin=-0.4), 2, window=0.1, step=0.1)
    np.testing.assert_allclose(result.times, np.arange(-0.355, 0.4, 0.1))
    np.testing.assert_allclose(result.coefficients, truth[5::10], atol=0.12)
    np.testing.assert_array_equal(result.states(2), [[0] * 40 + [1] * 40] * 150)
    assert "8 windows" in repr(result)


def test_lags_cross_no_join_and_incomplete_samples_are_skipped():
    arrays = [simulate(chain(), 1, length, seed=length)[0] for length in (30, 40, 1)]
    arrays[0][10, 1] = np.nan
    rows = np.array([[*x[t - 1], *x[t - 2], 1, *x[t]] for x in arrays for t in range(2, len(x))])
    rows = rows[~np.isnan(rows).any(1)]
    result = windowed_mvar(arrays, 2, window=40)
    assert result.n_samples == [63]
    np.testing.assert_allclose(
        np.hstack(result.coefficients[0]), np.linalg.lstsq(rows[:, :7], rows[:, 7:])[0][:6].T, atol=1e-7
    )


def test_an_evoked_response_can_be_removed():
    x = simulate(chain(), 30, 40)
    evoked = 5 * np.random.default_rng(1).normal(size=(40, 3))
    plain, mixed = (windowed_mvar(data, 2, window=20, remove_evoked=True) for data in (x, x + evoked))
    np.testing.assert_allclose(mixed.coefficients, plain.coefficients, atol=1e-7)


def test_scarce_windows_are_nan_and_impossible_requests_are_refused():
    arrays = [*simulate(chain(), 5, 10), simulate(chain(), 1, 20)[0]]
    with pytest.warns(ln.FitWarning, match="2 of 4 windows"):
        result = windowed_mvar(arrays, 2, window=5, step=5)
    assert np.isnan(dtf(result.coefficients, [0.1], 1)).all((1, 2, 3)).tolist() == [False, False, True, True]
    assert len(result.states(2)[-1]) == 20
    for options, message in [({"window": 0.1}, "no sfreq"), ({"window": 21}, "longest"), ({"window": 1}, "fullest")]:
        with pytest.raises(ln.InputError, match=message):
            windowed_mvar(arrays, 2, **options)
