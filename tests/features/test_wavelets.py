import numpy as np
import pytest
import pywt
from scipy.spatial.distance import pdist

import latentneuro as ln
from latentneuro.features.wavelets import Window, choose_windows, coefficients, normalise_energy, stationary_transform


def bump(sfreq, centre=0.1, width=0.02):
    return np.exp(-0.5 * ((np.arange(round(0.3 * sfreq)) / sfreq - centre) / width) ** 2)[None]


def test_the_transform_is_the_centred_cdf_filter_bank_on_the_mirrored_signal():
    signal = np.random.default_rng(0).normal(size=301)
    wavelet = pywt.Wavelet("bior4.4")
    details, approximations = stationary_transform(signal[None], 4)
    smooth = np.pad(signal, 200, "symmetric")
    for level in range(4):
        low, high = (np.kron(np.trim_zeros(taps), np.eye(2**level)[0]) for taps in (wavelet.dec_lo, wavelet.dec_hi))
        detail, smooth = (np.convolve(smooth, np.trim_zeros(taps), "same") for taps in (high, low))
        np.testing.assert_allclose(details[level, 0], detail[200:-200], atol=1e-12)
        np.testing.assert_allclose(approximations[level, 0], smooth[200:-200], atol=1e-12)


def test_the_thesis_windows_are_2000_coefficients_of_levels_9_and_10():
    waveforms = np.random.default_rng(0).normal(size=(2, 3000))
    details, approximations = stationary_transform(waveforms, 10)
    expected = np.hstack([details[9][:, :1000], approximations[8][:, 700:1200], approximations[9][:, 1000:1500]])
    assert expected.shape == (2, 2000)
    np.testing.assert_allclose(coefficients(waveforms, 10_000), expected, atol=1e-10)


def test_thinning_keeps_distances():
    waveforms = ln.datasets.cohort(1, 0, 0, n_recordings=60, sfreq=10_000, missing=0).waveforms[0]
    full, thin = (coefficients(waveforms, 10_000, thin=thin) for thin in (False, True))
    assert thin.shape == (60, 40)
    np.testing.assert_allclose(pdist(thin), pdist(full), rtol=0.02)


def test_windows_hold_at_another_sampling_rate_and_time_origin():
    fast, slow = (coefficients(bump(sfreq), sfreq) / np.sqrt(sfreq) for sfreq in (10_000, 2500))
    np.testing.assert_allclose(fast[:, ::4], slow, atol=0.01 * np.abs(slow).max())
    later = [Window((50, 150), (10, 20))]
    np.testing.assert_array_equal(
        coefficients(bump(1000), 1000, later), coefficients(bump(1000), 1000, [((0, 100), (10, 20))], tmin=-0.05)
    )


def test_channels_follow_one_another_and_go_missing_alone():
    waveforms = np.random.default_rng(0).normal(size=(3, 300, 2))
    waveforms[1, 299, 0] = np.nan
    both = coefficients(waveforms, 1000).reshape(3, 2, -1)
    np.testing.assert_allclose(both[:, 1], coefficients(waveforms[..., 1], 1000), atol=1e-12)
    assert np.isnan(both).all(2).tolist() == np.isnan(both).any(2).tolist() == [[0, 0], [1, 0], [0, 0]]


def test_baseline_energy_is_one_and_uses_no_later_recording():
    waveforms = 1e-4 * np.random.default_rng(0).normal(size=(30, 50)) * np.linspace(1, 3, 30)[:, None]
    waveforms[0], waveforms[3] = np.nan, 0.0
    scaled = normalise_energy(waveforms, 10)
    baseline = [1, 2, *range(4, 12)]
    np.testing.assert_allclose(scaled[11:], waveforms[11:] / np.sqrt(np.mean(waveforms[baseline] ** 2)))
    np.testing.assert_allclose(scaled[2], waveforms[2] / np.sqrt(np.mean(waveforms[1:3] ** 2)))
    assert np.flatnonzero(np.isnan(scaled).any(1)).tolist() == [0, 3]


def test_chosen_windows_lie_on_the_difference():
    rng, labels = np.random.default_rng(0), np.repeat(["a", "b"], 15)
    burst = bump(1000, 0.2, 0.01) * np.cos(2 * np.pi * 90 * (np.arange(300) / 1000 - 0.2))
    waveforms = rng.normal(size=(30, 300)) + 4 * (labels == "b")[:, None] * burst
    windows = choose_windows(waveforms, labels, 1000, most=20)
    assert all(170 < window.ms[0] < window.ms[1] < 230 for window in windows)
    assert (62.5, 125) in [window.hz for window in windows if window.kind == "detail"]
    assert coefficients(waveforms, 1000, windows, thin=True).shape == (30, 20)


def test_without_a_difference_windows_are_found_no_more_often_than_the_fdr():
    rng = np.random.default_rng(0)
    found = [bool(choose_windows(rng.normal(size=(12, 32, 2)), np.arange(12) % 3, 100, fdr=0.1)) for _ in range(60)]
    assert np.mean(found) <= 0.1 + 2 * np.sqrt(0.1 * 0.9 / 60)


@pytest.mark.parametrize(
    ("windows", "message"),
    [
        ([Window((200, 400), (5, 10))], "not within the waveforms"),
        ([Window((0, 100), (600, 900))], "outside the"),
        ([Window((0, 100), (0.01, 0.02))], "outside the"),
        ([Window((100, 0), (5, 10))], "must start below"),
        ([Window((0, 100), (5, 10), "smooth")], "kind"),
        ([], "must be a list"),
    ],
)
def test_impossible_windows_are_refused(windows, message):
    with pytest.raises(ln.InputError, match=message):
        coefficients(bump(1000), 1000, windows)
