import numpy as np
import pytest
from reference.var_truth import chain, simulate
from scipy import signal

import latentneuro as ln
from latentneuro.analysis import connectivity


def test_pdc_and_dtf_equal_a_case_worked_by_hand():
    # x0(t) = 0.5 x0(t-1) and x1(t) = 0.4 x0(t-2) + 0.2 x1(t-1), at 100 Hz. One sample's delay is a factor of 1 at
    # 0 Hz, -i at 25 Hz and -1 at 50 Hz, so column 0 is (0.5, -0.4), (1 + 0.5i, 0.4) and (1.5, -0.4).
    coefficients = [[[0.5, 0], [0, 0.2]], [[0, 0], [0.4, 0]]]
    own = np.array([0.25, 1.25, 2.25])
    result = ln.analysis.pdc(coefficients, [0, 25, 50], 100)
    np.testing.assert_allclose(result[:, 1, 0], np.sqrt(0.16 / (own + 0.16)))
    np.testing.assert_allclose(result[:, 0, 0], np.sqrt(own / (own + 0.16)))
    np.testing.assert_array_equal(result[:, :, 1], [[0, 1]] * 3)
    np.testing.assert_allclose(connectivity.dtf(coefficients, [0, 25, 50], 100)[:, 1, 0], result[:, 1, 0])


def test_only_dtf_shows_an_indirect_route():
    direct, total = (measure(chain(), [0.1], 1)[0] for measure in (connectivity.pdc, connectivity.dtf))
    assert direct[2, 0] == 0
    assert total[2, 0] > 0.3
    np.testing.assert_allclose(np.triu(total, 1), 0, atol=1e-15)


@pytest.mark.parametrize("seed", range(5))
def test_normalisation_leading_axes_and_freedom_from_scale(seed):
    rng = np.random.default_rng(seed)
    n_lags, n_channels = rng.integers(1, 6, 2)
    coefficients, frequencies = rng.normal(size=(2, 3, n_lags, n_channels, n_channels)), rng.uniform(0, 20, 4)
    noise, scale = np.diag(rng.uniform(1, 3, n_channels)), 10 ** rng.uniform(-6, 6, n_channels)
    for measure, axis in ((connectivity.pdc, -2), (connectivity.dtf, -1)):
        result = measure(coefficients, frequencies, 40)
        np.testing.assert_allclose((result**2).sum(axis), 1)
        np.testing.assert_allclose(result[1, 2], measure(coefficients[1, 2], frequencies / 40, 1))
        np.testing.assert_allclose(
            measure(coefficients * scale[:, None] / scale, frequencies, 40, covariances=noise * scale**2),
            measure(coefficients, frequencies, 40, covariances=noise),
            rtol=1e-6,
        )


def test_the_spectrum_matches_welch():
    root = np.array([[1, 0, 0], [0.5, 1, 0], [0, 0, 2]])
    x = simulate(chain(), 200, 1000, root=root).mT
    frequencies, measured = signal.csd(x[:, None], x[:, :, None], fs=50, nperseg=64, detrend=False)
    expected = connectivity.spectrum(chain(), root @ root.T, frequencies, 50)
    np.testing.assert_allclose(np.moveaxis(measured.mean(0), -1, 0)[1:-1], 2 * expected[1:-1], rtol=0.06, atol=0.004)


def test_dissimilarity_by_hand():
    assert connectivity.dissimilarity(np.eye(2), 7 * np.eye(2)) == pytest.approx(0)
    assert connectivity.dissimilarity(np.eye(2), 1 - np.eye(2)) == pytest.approx(2**0.5)
    assert connectivity.dissimilarity([[3, 0], [4, 0]], [[4, 0], [3, 0]]) == pytest.approx(0.08**0.5)


def test_a_random_walk_at_zero_hertz():
    np.testing.assert_array_equal(connectivity.pdc(np.eye(2)[None], [0], 1)[0], np.eye(2))
    with pytest.raises(ln.InputError, match="unit root"):
        connectivity.dtf(np.eye(2)[None], [0], 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(3), [1], 10), "One lag is"),
        ((np.ones((3, 3, 2)), [1], 10), "lags, target, source"),
        ((chain(), [6], 10), "half of sfreq"),
        ((chain(), [np.nan], 10), "frequencies"),
        ((chain(), [1], None), "sfreq"),
        (("abc", [1], 10), "real numbers"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ln.InputError, match=message):
        connectivity.pdc(*arguments)
