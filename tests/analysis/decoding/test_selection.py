from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.linear_truth import draw, linear_model

import latentneuro as ln
from latentneuro.analysis import decoding
from latentneuro.analysis.decoding.evaluation import randomise_phases
from latentneuro.analysis.decoding.holdout import correlations, held_out
from latentneuro.analysis.decoding.recording import Recording


def score(decoder, channels, reaches):
    decoded = np.concatenate(decoder.select(channels).decode(reaches.neural))
    return np.corrcoef(decoded.T, np.concatenate(reaches.kinematics.arrays).T).diagonal(4).mean()


def test_greedy_and_correlation_ranking_equal_a_plain_search(decoder, reaches):
    def ranked(scheme, count):
        return decoding.rank_channels(decoder, *reaches[:2], scheme=scheme, n_channels=count).tolist()

    chosen = []
    for _ in range(3):
        chosen.append(max(set(range(12)) - set(chosen), key=lambda new: score(decoder, [*chosen, new], reaches)))
    assert ranked("greedy", 3) == chosen
    assert ranked("correlation", None) == sorted(range(12), key=lambda channel: -score(decoder, channel, reaches))
    assert sorted(ranked("random", None)) == list(range(12)) != ranked("random", None) == ranked("random", 12)


def test_bic_finds_the_tuned_channels():
    rng = np.random.default_rng(0)
    tuning = np.vstack([np.eye(2), [[1, 1], [1, -1]], np.zeros((8, 2))])
    data = draw(replace(linear_model(rng, channels=12), tuning=tuning), rng, 1000)
    assert decoding.bic_curve(decoding.calibrate_decoder(*data), *data).idxmin() == 4
    assert decoding.evaluate_decoder(*data, keep="bic", folds=2).n_channels == [4, 4]


def test_a_fold_is_decoded_by_a_decoder_that_never_saw_it(reaches):
    neural, kinematics = (np.concatenate(trials.arrays) for trials in reaches[:2])
    result = decoding.evaluate_decoder(neural, kinematics, folds=4, keep=5)
    rest = [[values[:160], values[320:]] for values in (neural, kinematics)]
    decoder = decoding.calibrate_decoder(*rest)
    expected = decoder.select(decoder.ranking()[:5]).decode(neural[160:320])[0]
    assert_allclose(result.decoded[0][160:320], expected, atol=1e-9)


def test_a_fold_at_rest_does_not_swamp_r2(reaches):
    neural, kinematics = (np.concatenate(trials.arrays) for trials in reaches[:2])
    kinematics[:160] *= 1e-3
    result = decoding.evaluate_decoder(neural, kinematics, folds=4)
    assert_allclose(result.scores["r2"], 1 - np.square(result.decoded[0] - kinematics).mean(0) / kinematics.var(0))


def test_folds_keep_groups_whole(reaches):
    groups = np.arange(16) % 4
    _, parts = held_out(Recording.of(reaches.neural.replace(groups=groups), reaches.kinematics), 3, None, 0)
    held = [set(np.repeat(groups, 40)[rows]) for _, rows in parts]
    assert sorted(group for fold in held for group in fold) == [0, 1, 2, 3]


def test_scores_equal_scikit_learns(reaches):
    from sklearn.metrics import r2_score, root_mean_squared_error

    result = decoding.evaluate_decoder(reaches.neural[:12], reaches.kinematics[:12], test=[t[12:] for t in reaches[:2]])
    true, decoded = np.concatenate(result.true), np.concatenate(result.decoded)
    assert_allclose(result.scores["r2"], r2_score(true, decoded, multioutput="raw_values"))
    assert_allclose(result.scores["rmse"], root_mean_squared_error(true, decoded, multioutput="raw_values"))
    assert_allclose(result.scores["correlation"], np.corrcoef(true.T, decoded.T).diagonal(4))
    assert_array_equal(correlations(np.full_like(true, 0.1), true), 0)
    assert np.isnan(correlations(decoded, np.full_like(true, 0.1))).all()


def test_schemes_beat_random_and_losing_channels_hurts(reaches):
    table = decoding.compare_selection(*reaches[:2], n_channels=3, folds=2, progress=False)
    last = table[table["n_channels"] == 3].set_index("scheme")["correlation"]
    assert last.drop("random").min() > last["random"]
    assert_allclose(last["depth"], decoding.evaluate_decoder(*reaches[:2], folds=2, keep=3).correlation)
    curve = decoding.dropping_curve(*reaches[:2], folds=2)
    assert_allclose(curve["correlation"][0], decoding.evaluate_decoder(*reaches[:2], folds=2).correlation)
    assert curve["correlation"].iloc[-1] < curve["correlation"][0] / 2
    assert curve["depth_share"].is_monotonic_decreasing


@pytest.mark.parametrize("length", [100, 101])
def test_surrogates_keep_the_cross_spectra(length):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(length, 3)).cumsum(0)
    surrogate = randomise_phases(values, rng)
    spectra = [np.fft.rfft(series, axis=0) for series in (values, surrogate)]
    assert_allclose(*(spectrum[:, :, None] * spectrum[:, None].conj() for spectrum in spectra), atol=1e-7)
    assert not np.allclose(values, surrogate, atol=1)


def test_chance_is_centred_on_zero_and_far_below_the_decoder(reaches):
    chance = decoding.chance_level(*reaches[:2], n_surrogates=20, folds=2, progress=False)
    assert chance.min() < 0 < chance.max() < decoding.evaluate_decoder(*reaches[:2], folds=2).correlation / 2


@pytest.mark.parametrize(
    "options", [{"keep": 0}, {"keep": 13}, {"keep": 1.5}, {"keep": "aic"}, {"folds": 1}, {"test": 3}]
)
def test_bad_options_are_named(options, reaches):
    with pytest.raises(ln.InputError, match=next(iter(options))):
        decoding.evaluate_decoder(*reaches[:2], **options)


@pytest.mark.realdata
def test_pinball_subsets_match_the_reference_values(pinball):
    training, test = pinball
    table = decoding.compare_selection(*training, test=test, n_channels=10, schemes=["depth", "random"], progress=False)
    depth, random = table[table["n_channels"] == 10]["correlation"]
    assert depth == pytest.approx(0.72, abs=0.005)
    assert random == pytest.approx(0.65, abs=0.04)
