import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import latentneuro as ln
from latentneuro.analysis import networks

MEASURES = ("pagerank", "eigenvector", "katz", "degree", "closeness", "betweenness")
REFERENCES = {
    "pagerank": lambda graph: nx.pagerank(graph, tol=1e-14, max_iter=5000),
    "eigenvector": lambda graph: nx.eigenvector_centrality(graph, 50_000, 1e-13, weight="weight"),
    "katz": lambda graph: nx.katz_centrality_numpy(graph, 0.05, weight="weight"),
    "degree": lambda graph: dict(graph.in_degree(weight="weight")),
    "closeness": lambda graph: nx.closeness_centrality(graph, distance="length"),
    "betweenness": lambda graph: nx.betweenness_centrality(graph, weight="length"),
}


def random_graphs():
    """Signed and directed, sparse to dense, with a node that only receives, one that only sends, and a lone one."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(2, 4, 9, 9)) * (rng.random((2, 4, 9, 9)) < np.linspace(0.3, 1, 4)[:, None, None])
    weights[..., :, 0] = weights[..., 1, :] = weights[..., 2, :] = weights[..., :, 2] = 0
    return weights


def as_graph(weights, direction):
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(weights)))
    for target, source in np.argwhere(weights):
        graph.add_edge(source, target, weight=abs(weights[target, source]), length=1 / abs(weights[target, source]))
    return graph if direction == "in" else graph.reverse()


@pytest.mark.parametrize("direction", ["in", "out"])
@pytest.mark.parametrize("measure", MEASURES)
def test_equals_networkx(measure, direction):
    weights = random_graphs()
    scores = getattr(networks, measure)(
        weights, direction=direction, **({"attenuation": 0.05} if measure == "katz" else {})
    )
    for index in np.ndindex(weights.shape[:2]):
        assert_allclose(
            scores[index], list(REFERENCES[measure](as_graph(weights[index], direction)).values()), atol=1e-8
        )


@pytest.mark.parametrize("damping", [0.0, 0.5, 0.99])
def test_personalised_pagerank_equals_networkx(damping):
    preference = np.array([1, 0, 2, 0, 5, 0, 0, 0, 0.5])
    for weights in [*random_graphs()[0], np.roll(np.eye(9), 1, axis=0)]:
        expected = nx.pagerank(as_graph(weights, "in"), damping, dict(enumerate(preference)), 10_000, 1e-14)
        scores = ln.analysis.pagerank(weights, damping, personalisation=preference)
        assert_allclose(scores, list(expected.values()), atol=1e-10)


def test_periodic_and_acyclic_graphs():
    assert_allclose(networks.eigenvector([[0, 4], [1, 0]]), np.array([2, 1]) / np.sqrt(5))
    chain = np.eye(70, k=-1)
    with pytest.warns(ln.FitWarning, match="without a cycle"):
        assert np.isnan(networks.eigenvector(chain)).all()
    assert (np.diff(networks.katz(chain)) > 0).all()
    assert_allclose(networks.pagerank(np.zeros((4, 4))), 0.25)


def test_betweenness_shares_equal_paths():
    ring = np.roll(np.eye(6), 1, axis=0) + np.roll(np.eye(6), -1, axis=0) + 0.5 * np.roll(np.eye(6), 2, axis=0)
    assert_allclose(networks.betweenness(ring), list(REFERENCES["betweenness"](as_graph(ring, "in")).values()))


@pytest.mark.parametrize("measure", MEASURES)
def test_scale_self_connections_and_absent_nodes_do_not_matter(measure):
    weights = np.random.default_rng(1).normal(size=(6, 6))
    expected = networks.centrality(weights, measure)
    for factor in (1e-12, 1e12):
        scaled = networks.centrality(factor * (weights + np.eye(6)), measure)
        assert_allclose(scaled / scaled.sum(), expected / expected.sum(), atol=1e-10)
    wider = np.stack([np.pad(weights, (0, 1), constant_values=np.nan)] * 2)
    wider[1, 0, 1] = np.nan
    assert_allclose(networks.centrality(wider, measure), [[*expected, np.nan], [np.nan] * 7], atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: networks.pagerank(np.ones((2, 3))), "as many of each"),
        (lambda: networks.pagerank([np.ones((2, 3, 3)), np.ones((4, 3, 3))]), "one by one"),
        (lambda: networks.pagerank(np.full((2, 2), np.inf)), "infinity"),
        (lambda: networks.pagerank(np.ones((2, 2)), damping=1), "below 1"),
        (lambda: networks.pagerank(np.ones((2, 2)), direction="both"), "direction"),
        (lambda: networks.pagerank(np.ones((2, 2)), personalisation=[0, 0]), "at least one node"),
        (lambda: networks.pagerank(np.ones((2, 2)), personalisation=[1, 1, 1]), "each of the 2 nodes"),
        (lambda: networks.katz(np.ones((2, 2)), attenuation=0.5), "below 0.5"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ln.InputError, match=message):
        call()
