from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from statsmodels.regression.linear_model import burg

import latentneuro as ln
from latentneuro.analysis import bci


def eeg(amplitudes, n_trials=30, seed=0):
    """Noise, with a 10 Hz rhythm over C3 and C4 whose amplitude depends on the label."""
    rng = np.random.default_rng(seed)
    labels = np.resize(list(amplitudes), n_trials)
    x = rng.normal(size=(n_trials, 1500, 6))
    rhythm = np.sin(2 * np.pi * (10 * np.arange(1500)[:, None] / 250 + rng.random((n_trials, 1, 2))))
    x[..., :2] += rhythm * np.array([amplitudes[label] for label in labels])[:, None, None]
    return ln.Trials(x, 250, labels, ["C3..", "c4", "Fz", "Pz", "O1", "O2"])


def test_burg_equals_statsmodels():
    x = signal.lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=(3, 125))) + 5
    assert_allclose(bci.burg(x, 15)[0], [burg(row, 15)[0] for row in x], atol=1e-10)


def test_the_spectrum_is_the_true_density_and_integrates_to_the_variance():
    x = signal.lfilter([2], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=50_000))
    frequencies = np.linspace(0, 125, 2001)
    density = bci.burg_spectrum(x, frequencies, 250, order=4)
    assert_allclose(density, np.abs(signal.freqz([2], [1, -1.2, 0.7], frequencies, fs=250)[1]) ** 2 / 125, rtol=0.06)
    assert_allclose(np.trapezoid(density, frequencies), x.var(), rtol=1e-6)


def test_mu_power_is_referenced_causal_and_missing_where_the_signal_is():
    x = np.array(eeg({"rest": 2}, 1).arrays[0])
    x[130, 0] = np.nan
    power = bci.mu_power(ln.Trials(x, 250, channels=["C3", "C4", *"abcd"]))
    window = (x - x.mean(axis=1, keepdims=True))[250:375, 1]
    assert_allclose(power.arrays[0][2, 1], 10 * np.log10(bci.burg_spectrum(window, np.linspace(8, 12, 17), 250)).mean())
    assert_allclose(power.times()[2], 374 / 250)
    assert np.argwhere(np.isnan(power.arrays[0])).tolist() == [[1, 0]]


def test_the_controller_moves_both_ways_and_stays_still_when_idle():
    amplitudes = {"rest": 8, "idle": 1.5, "imagery": 0}
    controller = bci.calibrate_controller(bci.mu_power(eeg(amplitudes)), "rest", idle="idle")
    fresh = bci.mu_power(eeg(amplitudes, seed=1))
    commands = np.array(controller.commands(fresh))
    for label, move in {"rest": 1, "idle": 0, "imagery": -1}.items():
        assert (commands[fresh.labels == label] == move).mean() > 0.6
    assert not controller.commands(np.full((1, 2), np.nan))[0].any()


def test_held_out_control_beats_chance_only_when_there_is_a_rhythm():
    trials = eeg({"rest": 2, "left": 0.3, "right": 0.3})
    score = bci.cross_validate(bci.mu_power(trials), "rest", folds=3, n_permutations=30)
    assert score.accuracy == 1 > score.chance_limit
    assert score.p == 1 / 31
    assert bci.cursor_trials(score.commands, score.targets).success.mean() > 0.8
    in_volts = bci.mu_power(trials.replace(data=np.array(trials.arrays) * 1e-6))
    assert_array_equal(bci.cross_validate(in_volts, "rest", folds=3, n_permutations=1).commands, score.commands)
    assert bci.cross_validate(bci.mu_power(eeg({"rest": 1, "left": 1})), "rest", folds=3, n_permutations=30).p > 0.05


def test_the_chance_rate_equals_playing_every_sequence():
    sequences = np.array(list(product([-1, 0, 1], repeat=7)))
    success = bci.cursor_trials(sequences, np.ones(len(sequences)), distance=3, max_moves=7).success
    assert_allclose(bci.chance_rate(3, 7), success.mean())
    chances = np.array([0.2, 0.1, 0.7])
    assert_allclose(bci.chance_rate(3, 7, probabilities=chances), chances[sequences + 1].prod(axis=1) @ success)
    assert round(100 * bci.chance_rate(), 2) == 11.95


def test_a_trial_ends_at_its_target_or_its_last_move():
    table = bci.cursor_trials([[-1, 0, -1, 1], [0, 0, 0, 1, 1], []], [-1, 1, 1], distance=2, max_moves=4)
    assert table[["success", "moves", "position"]].values.tolist() == [[True, 3, -2], [False, 4, 1], [False, 0, 0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: bci.mu_power(x, ["Cz"]), "No channel matches 'Cz'"),
        (lambda x: bci.mu_power(x.replace(sfreq=None)), "sampling rate"),
        (lambda x: bci.mu_power(x, window=0.04), "order of 15"),
        (lambda x: bci.mu_power(x, window=7), "shorter than the window"),
        (lambda x: bci.calibrate_controller(bci.mu_power(x), "T0"), "not among the labels"),
        (lambda x: bci.calibrate_controller(bci.mu_power(x), "rest", idle="left"), "at least 2 windows"),
        (lambda x: bci.calibrate_controller(bci.mu_power(x), "rest").commands(x), "reads 2 channels"),
        (lambda x: bci.cross_validate(bci.mu_power(x.replace(groups=x.labels)), "rest"), "Holding out a group"),
        (lambda x: bci.cursor_trials([[2]], [1]), "commands of trial 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ln.InputError, match=message):
        call(eeg({"rest": 1, "left": 0}, 4))
