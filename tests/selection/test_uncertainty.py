"""Errors of held-out scores with few groups, and with neighbours that are alike."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import latentneuro as ln
from latentneuro.selection.folds import future_folds, make_folds
from latentneuro.selection.uncertainty import Evidence, is_clear

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
EQUALS = {
    name: ln.GaussianHMM(1, "diag", start={"means": np.full((1, 2), shift)}, frozen="means")
    for name, shift in (("plus", 0.1), ("minus", -0.1))
}


def claimed(series):
    evidence = Evidence(np.arange(series.shape[1]), in_order=True)
    return np.mean([is_clear(abs(values.sum()), *evidence.error(values)) for values in series])


def test_with_groups_a_clear_lead_is_a_significant_t_test_on_their_totals():
    evidence = Evidence(np.repeat([0, 1, 2], 4), in_order=False)
    for values in np.random.default_rng(0).normal(0.7, 1, (200, 12)):
        test = stats.ttest_1samp(values.reshape(3, 4).sum(1), 0, alternative="greater")
        assert values.sum() / evidence.error(values).se == pytest.approx(test.statistic)
        assert is_clear(values.sum(), *evidence.error(values)) == (test.pvalue < stats.norm.sf(2))


@pytest.mark.parametrize("count", [20, 90, 400])
def test_drift_is_seldom_taken_for_a_lead_and_a_true_lead_is_still_found(count):
    noise, other = np.random.default_rng(count).normal(size=(2, 1000, 2 * count))
    memory = np.exp(-20 / count)
    drift = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, count:]
    for null in (noise[:, :count], noise[:, :count].cumsum(1), drift, drift + other[:, :count]):
        assert claimed(null) < 0.11
    assert claimed(noise[:, :count] + 8 / np.sqrt(count)) > 0.97


@pytest.mark.parametrize(("n_groups", "split"), [(2, "auto"), (3, "auto"), (3, "stratified"), (3, "blocks")])
def test_groups_are_the_evidence_however_few_and_whatever_is_held_out(n_groups, split):
    rng = np.random.default_rng(1)
    groups = np.repeat(np.arange(n_groups), 8)
    x = rng.normal(size=(len(groups), 40, 2)) + np.array([1.0, 0.1, 0.2])[groups, None, None]
    result = ln.compare(EQUALS, ln.Trials(x, groups=groups), ln.EM(restarts=1), split=split, progress=False)
    assert result.table.diff_df.iloc[1] == n_groups - 1
    assert "could be chance" in result.verdict and "few_groups" in [note.kind for note in result.warnings]
    assert ("3-fold cross-validation over 3 groups" in result.protocol) == ((n_groups, split) == (3, "auto"))
    assert ln.compare(EQUALS, x, ln.EM(restarts=1), progress=False).table.diff_df.iloc[1] < len(x) - 1


def test_future_blocks_of_one_trial_are_neighbours():
    plan = future_folds(ln.Trials(np.arange(800.0).reshape(2, 400, 1)), 2)
    starts = np.array([block[0, 0] for block in plan.units.arrays])
    np.testing.assert_array_equal(plan.evidence.pieces, np.argsort(np.argsort(starts)))


def test_unequal_stretches_between_pauses_give_even_folds():
    lengths = [3, 1500, 40, 7, 450]
    trials = ln.Trials(np.split(np.arange(2000.0)[:, None], np.cumsum(lengths)[:-1]), 1.0, elapsed=2000 * np.arange(5))
    plan = make_folds(trials, 4)
    held = [np.concatenate(plan.units[fold.test].arrays)[:, 0] for fold in plan.folds]
    np.testing.assert_array_equal(np.concatenate(held), np.arange(2000))
    np.testing.assert_allclose(list(map(len, held)), 500, atol=60)
    assert future_folds(trials, 2).units.lengths.min() > 10
