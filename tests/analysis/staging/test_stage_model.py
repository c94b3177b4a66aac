import numpy as np
import pytest
from hmmlearn.hmm import GMMHMM
from reference.thesis_table import rats

from latentneuro.analysis.staging.refinement import baum_welch, resampled
from latentneuro.analysis.staging.stage_model import fit_supervised
from latentneuro.testing.suite import counting_compilations

CODES = np.repeat(np.arange(4), 25)
FORWARD = np.eye(4, dtype=bool) | np.eye(4, k=1, dtype=bool)


@pytest.fixture(scope="module")
def subjects():
    return list(rats(9, np.random.default_rng(0)))


@pytest.fixture(scope="module")
def model(subjects):
    return fit_supervised(subjects, [CODES] * 9, FORWARD, 3, 0)


def test_decoding_agrees_with_hmmlearn(model):
    peer, params = GMMHMM(4, 3, covariance_type="full"), model.params
    peer.startprob_, peer.transmat_, peer.weights_ = params["initial"], params["transitions"], params["mixture_weights"]
    peer.means_, peer.covars_ = params["means"], params["covariances"]
    new = rats(1, np.random.default_rng(1))[0]
    standard = model.standardise(new)
    np.testing.assert_array_equal(model.path(new), peer.predict(standard))
    np.testing.assert_allclose(model.probabilities(new, False), peer.predict_proba(standard), atol=1e-9)
    causal = [peer.predict_proba(standard[:time])[-1] for time in range(1, 101, 3)]
    np.testing.assert_allclose(model.probabilities(new, True)[::3], causal, atol=1e-9)


def test_transitions_are_counted_within_subjects(model):
    np.testing.assert_allclose(model.params["transitions"][0], np.array([216.1, 9.1, 0, 0]) / 225.2)
    np.testing.assert_array_equal(model.params["transitions"][3], [0, 0, 0, 1])


def test_a_gap_moves_the_belief_by_the_chain_alone(model, subjects):
    holed = subjects[0].copy()
    holed[20:30] = np.nan
    causal = model.probabilities(holed, True)
    np.testing.assert_allclose(causal[29], causal[19] @ np.linalg.matrix_power(model.params["transitions"], 10))


def test_other_lengths_compile_nothing(model, subjects):
    model.path(subjects[0])
    with counting_compilations() as seen:
        for length in (1, 37, 99, 250):
            assert len(model.path(np.resize(subjects[0], (length, 2)))) == length
    assert not seen


def test_refinement_climbs_and_mends_late_labels(subjects):
    late = [np.repeat(np.arange(4), [33, 17, 25, 25])] * 9
    start = fit_supervised(subjects, late, FORWARD, 3, 0)
    weights = [100 / 4 / np.bincount(own)[own] for own in late]
    refined, history, notes = baum_welch(start, subjects, late, weights)
    assert not notes
    assert len(history) > 2
    assert (np.diff(history) > -1e-8).all()
    np.testing.assert_array_equal(refined.params["transitions"] > 0, FORWARD)
    assert np.mean([refined.path(own) == CODES for own in subjects]) > 0.97


def test_refinement_uses_unlabelled_subjects(subjects):
    few = [np.where(np.arange(100) % 5 == 0, CODES, -1)] + [np.full(100, -1)] * 8
    start = fit_supervised(subjects, few, FORWARD, 3, 0)
    refined = baum_welch(start, subjects, few, [np.ones(100)] * 9)[0]
    new = rats(20, np.random.default_rng(1))
    before, after = (np.mean([model.path(own) == CODES for own in new]) for model in (start, refined))
    assert after > max(before, 0.95)


def test_refinement_stops_before_a_state_loses_its_stage(subjects):
    meaningless = [np.tile(np.repeat(np.arange(4), 5), 5)] * 9
    start = fit_supervised(subjects, meaningless, FORWARD, 3, 0)
    assert "stopped early" in baum_welch(start, subjects, meaningless, [np.ones(100)] * 9)[2][0]


def test_resampling_keeps_the_real_chain_and_the_stages_means(model):
    again = resampled(model, 900, False, 0)[0]
    np.testing.assert_array_equal(again.params["transitions"], model.params["transitions"])
    before, after = (np.einsum("km,kmd->kd", m.params["mixture_weights"], m.params["means"]) for m in (model, again))
    np.testing.assert_allclose(after, before, atol=0.1)
    assert not np.allclose(again.params["means"], model.params["means"])
