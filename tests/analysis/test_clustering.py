from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import adjusted_rand_score

import latentneuro as ln
from latentneuro.analysis import clustering


def planted_states(n_states, seed=0):
    rng = np.random.default_rng(seed)
    path = rng.permutation(np.arange(60) % n_states).repeat(10).reshape(6, 100)
    means = 2.5 * rng.normal(size=(n_states, 8))
    return means[path] + rng.normal(size=(6, 100, 8)), path, means


def stable(x, **options):
    return clustering.stable_states(x, range(2, 7), n_repeats=5, restarts=3, **options)


@pytest.mark.parametrize("n_states", [2, 3, 5])
def test_planted_states_are_recovered(n_states):
    x, path, means = planted_states(n_states)
    result = stable(x)
    assert result.n_states == result.hmm().n_states == n_states
    assert adjusted_rand_score(path.ravel(), np.concatenate(result.states(x))) > 0.98
    assert clustering.match_centroids(result, means).distance.max() < 0.1


@pytest.mark.slow
def test_the_stable_number_feeds_an_hmm():
    x, path, _ = planted_states(3)
    fit = ln.fit(stable(x).hmm(covariance="diag"), x, method=ln.EM(restarts=1))
    assert adjusted_rand_score(path.ravel(), np.concatenate(fit.states(x))) > 0.99


def test_states_do_not_depend_on_units_and_skip_gaps():
    x = planted_states(3)[0]
    x[0, 5], x[1, 7, 2] = np.nan, np.nan
    scaled = x * np.geomspace(1e-6, 1e6, 8) + np.eye(8)[4] * 1e4
    states = stable(x).states(x)
    assert_array_equal(stable(scaled).states(scaled), states)
    assert (states[0][5], states[1][7]) == (-1, states[1][6])


def test_data_without_states_give_a_warning():
    with pytest.warns(ln.FitWarning, match="No number of states is stable"):
        stable(np.random.default_rng(0).normal(size=(600, 8)))


def test_matching_equals_the_best_of_all_permutations():
    rng = np.random.default_rng(0)
    first, second, scale = rng.normal(size=(4, 3)), rng.normal(size=(5, 3)), np.array([1, 2, 5])
    totals = [np.sqrt((((first - second[list(p)]) / scale) ** 2).mean(1)).sum() for p in permutations(range(5), 4)]
    assert_allclose(clustering.match_centroids(first, second, scale=scale).distance.sum(), min(totals))


def test_similarity_is_one_less_the_hamming_distance():
    counts = np.random.default_rng(0).poisson(0.1, (2, 200, 6))
    counts[..., 3] = 0
    fired = counts.reshape(-1, 5, 6).any(axis=1)
    expected = squareform(1 - pdist(fired.T, "hamming"))
    assert_allclose(clustering.hamming_similarity(ln.Trials(counts, 1000), 0.005), expected)


def test_modularity_equals_networkx_and_matches_louvain():
    graph = nx.karate_club_graph()
    similarity = nx.to_numpy_array(graph)
    labels, modularity = clustering.modularity_partition(similarity)
    groups = [set(np.flatnonzero(labels == label)) for label in np.unique(labels)]
    assert_allclose(modularity / similarity.sum(), nx.community.modularity(graph, groups))
    louvain = nx.community.modularity(graph, nx.community.louvain_communities(graph, seed=0))
    assert modularity / similarity.sum() > 0.9 * louvain


@pytest.mark.parametrize("n_communities", [2, 4])
def test_planted_communities_are_recovered(n_communities):
    truth = ln.datasets.spike_communities(24, n_communities)
    result = clustering.find_communities(truth.spikes)
    assert adjusted_rand_score(truth.labels, result.labels) == 1
    assert result.n_communities == n_communities
    assert result.p == 1 / 21
    assert result.excess == result.table.excess.max()


def test_the_standard_null_merges_small_communities_that_the_loopless_one_resolves():
    truth = ln.datasets.spike_communities(24, 4)
    similarity = clustering.hamming_similarity(truth.spikes, 0.03)
    assert clustering.modularity_partition(similarity, null="standard")[0].max() < 3
    assert adjusted_rand_score(truth.labels, clustering.modularity_partition(similarity, null="loopless")[0]) == 1


@pytest.mark.slow
def test_the_bin_width_follows_the_precision_of_the_pattern():
    sharp, loose = (ln.datasets.spike_communities(20, 2, jitter=jitter, shared=0.9).spikes for jitter in (0.001, 0.04))
    assert clustering.find_communities(sharp).bin_width < clustering.find_communities(loose).bin_width


def test_independent_trains_give_no_communities_even_if_their_rates_differ():
    slow, fast = (ln.datasets.spike_communities(12, shared=0, rate=rate, seed=rate).spikes for rate in (3, 20))
    result = clustering.find_communities(slow + fast)
    assert result.table.modularity.max() > 0  # without the control, rate alone would make two groups
    assert result.n_communities == 0
    assert not result.labels.any()


@pytest.mark.slow
def test_the_search_over_bin_widths_keeps_the_false_positive_rate():
    found = []
    for seed in range(40):
        slow, fast = (ln.datasets.spike_communities(8, shared=0, rate=r, seed=r * 1000 + seed).spikes for r in (3, 20))
        found.append(clustering.find_communities(slow + fast, seed=seed).n_communities > 0)
    print(sum(found))
    assert sum(found) <= 6  # the 99th percentile of a binomial with rate 1/21


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: clustering.stable_states(np.eye(30), 3), "must list"),
        (lambda: clustering.stable_states(np.eye(30), [1, 2]), "at least 2"),
        (lambda: clustering.stable_states(np.eye(5)), "16 are needed"),
        (lambda: clustering.stable_states(np.ones((30, 2))), "constant"),
        (lambda: clustering.match_centroids(np.eye(2), np.eye(3)), "same channels"),
        (lambda: clustering.find_communities([[0.1], []]), "At least 2 trains"),
        (lambda: clustering.find_communities([[0.1], [np.nan]]), "Train 1"),
        (lambda: clustering.find_communities([[0.1], [0.2]], bin_widths=[0]), "bin_widths"),
        (lambda: clustering.find_communities(ln.Trials(np.full((9, 2), 0.5), 10)), "whole counts"),
        (lambda: clustering.find_communities(np.eye(9, dtype=int)), "Wrap binned counts"),
        (lambda: clustering.modularity_partition(np.tri(3)), "symmetric"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ln.InputError, match=message):
        call()


def test_stable_states_find_their_channels_in_another_order():
    x = np.random.default_rng(0).normal(size=(60, 2)) + np.tile([[9, 0], [0, 9]], (30, 1))
    stable = clustering.stable_states(ln.Trials(x, channels=["a", "b"]), [2], n_repeats=1)
    swapped = ln.Trials(x[:, ::-1], channels=["b", "a"])
    assert stable.states(swapped)[0].tolist() == stable.states(x)[0].tolist()
