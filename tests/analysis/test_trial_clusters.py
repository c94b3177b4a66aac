import numpy as np
import pytest
from scipy.stats import f_oneway

import latentneuro as ln
from latentneuro.analysis.trial_clusters import accuracy, match_labels, rank_channels


@pytest.mark.parametrize("over", ["trials", "samples"])
def test_channel_ranking_equals_scipy(over):
    trials, clusters, _, _ = ln.datasets.clustered_trials(30, 20, 6, n_states=1)
    x = np.array(trials.arrays)
    x[3, :5, 1], x[..., 5] = np.nan, 0.1
    table = rank_channels(x, clusters, over=over)
    values = np.nanmean(x, 1, keepdims=True) if over == "trials" else x
    expected = f_oneway(*(values[clusters == k, :, :5].reshape(-1, 5) for k in range(3)), nan_policy="omit")
    # A trial's samples are not independent, so p is always that of the trials.
    p = f_oneway(*(np.nanmean(x[clusters == k, :, :5], 1) for k in range(3))).pvalue
    np.testing.assert_allclose(table.sort_values("index")[["f", "p"]][:5].T, [expected.statistic, p], rtol=1e-8)
    assert set(table["index"][:3]) == {0, 1, 2}
    assert table.channel.iloc[-1] == "ch5"
    assert np.isnan(table.p.iloc[-1])


def test_accuracy_matches_one_to_one():
    labels, clusters = list("aaabbc"), [2, 2, 0, 1, 1, 1]
    assert match_labels(labels, clusters) == {0: "c", 1: "b", 2: "a"}
    assert accuracy(labels, clusters) == 4 / 6
    assert accuracy(labels, range(6)) == 3 / 6
    assert accuracy(labels, clusters, matching={0: "a", 1: "c"}) == 2 / 6


def test_unusable_labels_are_refused():
    with pytest.raises(ln.InputError, match="one value for each trial"):
        accuracy([0, 1], [0])
    with pytest.raises(ln.InputError, match="two different labels"):
        rank_channels(np.ones((3, 4, 2)))


@pytest.mark.parametrize("differ", ["covariance", "dynamics"])
def test_simulated_clusters_share_their_means_and_variances(differ):
    trials, clusters, _, _ = ln.datasets.clustered_trials(600, 200, 4, differ=differ)
    groups = np.array([np.vstack(trials[clusters == k].arrays) for k in range(3)])
    assert np.ptp(groups.mean(1), axis=0).max() < 0.08
    assert np.ptp(groups.std(1), axis=0).max() < 0.08
    correlations = np.array([np.corrcoef(group.T) for group in groups])
    assert (np.ptp(correlations, axis=0).max() > 0.1) == (differ == "covariance")
