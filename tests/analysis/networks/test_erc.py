import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import latentneuro as ln
from latentneuro.analysis import networks

SETTINGS = {"window": 0.2, "baseline": (None, 0), "frequencies": np.arange(5, 50, 5)}


def relay(strength, seed=0):
    """Channel 1 always feeds channel 2, and channel 0 feeds channel 1 from 0.5 s on. All share an evoked response."""
    x = np.random.default_rng(seed).normal(size=(30, 200, 3))
    for time in range(1, 200):
        x[:, time] += x[:, time - 1] @ np.array([[0.4, 0, 0], [strength * (time >= 150), 0.3, 0], [0, 0.5, 0.2]]).T
    x[:, 100:] += 5 * np.sin(np.arange(100)[:, None] / 3 + np.arange(3))
    return ln.Trials(x, 100, tmin=-1)


def test_sddtf_equals_its_definition_on_a_measured_spectrum():
    rng = np.random.default_rng(0)
    weights, root = (
        np.array([[0.5, 0, 0], [0.6, 0.2, 0], [0, -0.5, 0.1]]),
        np.array([[1, 0, 0], [0, 1, 0], [0.4, 0, 2]]),
    )
    x = rng.normal(size=(3, 300, 600)).T @ root.T
    for time in range(1, 300):
        x[:, time] += x[:, time - 1] @ weights.T
    x = x.transpose(2, 0, 1).reshape(3, -1)
    frequencies, cross = signal.csd(x[:, None], x, nperseg=60, detrend=False)
    inverse = np.linalg.inv(cross.transpose(2, 0, 1))
    own = np.sqrt(np.einsum("fii->fi", inverse).real)
    transfer = np.linalg.inv(np.eye(3) - np.exp(-2j * np.pi * frequencies)[:, None, None] * weights)
    expected = np.abs(transfer * inverse) / own[:, None] / own[:, :, None]
    assert_allclose(
        networks.sddtf(weights[None], root @ root.T, frequencies, 1), expected / np.linalg.norm(expected), atol=0.004
    )


def test_the_new_direct_flow_is_found_when_it_starts_in_any_units():
    trials = relay(0.7)
    result = networks.event_related_causality(trials, 2, **SETTINGS)
    assert result.table.iloc[0, :2].tolist() == ["ch0", "ch1"]
    rises = result.flows > 0
    assert rises[result.times > 0.7, :, 1, 0].mean() > 0.9
    assert rises[result.times < 0.5].mean() < 0.02
    assert result.flows[:, :, 2, 0].max() < result.flows.max() / 5  # the route through channel 1 is indirect
    scaled = trials.replace(data=np.array(trials.arrays) * [1e-6, 1, 1e6] + [0, 1e4, 0])
    assert_allclose(
        networks.event_related_causality(scaled, 2, n_permutations=1, **SETTINGS).change, result.change, atol=1e-9
    )
    ax = ln.plots.networks.causality(result, "ch0", "ch1")
    assert_allclose(ax.collections[0].get_array().filled(0), result.flows[:, :, 1, 0].T)
    plt.close(ax.figure)


@pytest.mark.slow
def test_steady_flows_keep_the_false_positive_rate():
    results = [networks.event_related_causality(relay(0, seed), 2, seed=seed, **SETTINGS) for seed in range(100)]
    single, discoveries = (
        np.mean([(r.p[~np.isnan(r.p)] < 0.05).mean() for r in results]),
        sum(r.flows.any() for r in results),
    )
    print(single, discoveries)
    assert 0.04 < single < 0.06
    assert stats.binomtest(int(discoveries), 100, 0.05, "greater").pvalue > 0.01


@pytest.mark.parametrize(
    ("change", "n_lags", "message"),
    [
        (lambda x: x - x.mean(axis=-1, keepdims=True), 2, "common average"),
        (lambda x: x * [1, 0, 1] + 0.1, 2, "'ch1' does not vary"),
        (lambda x: x[:2], 2, "3 trials"),
        (lambda x: x[:3], 20, "complete samples"),
        (lambda x: x[:, :15], 2, "shorter than one window"),
    ],
)
def test_bad_input(change, n_lags, message):
    trials = relay(0)
    with pytest.raises(ln.InputError, match=message):
        networks.event_related_causality(trials.replace(data=change(np.array(trials.arrays))), n_lags, **SETTINGS)
