import numpy as np
import pytest
from reference.var_truth import chain, simulate

import latentneuro as ln
from latentneuro.analysis import connectivity

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
TRUTH = np.array([chain(), chain().mT])


def posterior(seed, method):
    x = simulate(np.repeat(TRUTH, [40, 20], axis=0), 20, 60, seed) * [1, 10, 0.1] + 5
    return ln.fit(ln.ARHMM(2, 2), x, method, progress=False), x


def test_every_table_of_a_bayesian_fit_has_an_interval():
    (fit, x), (other, _) = (posterior(seed, ln.SVI(steps=300, draws=100, restarts=1)) for seed in (0, 1))
    table = connectivity.flow_spectrum(fit, [0.1], probability=0.8)
    draws = ln.analysis.pdc(fit.draws["coefficients"], [0.1], 1)
    expected = np.quantile(draws, [0.1, 0.5, 0.9], axis=(0, 1)).reshape(3, -1)
    np.testing.assert_allclose(table[["lower", "pdc", "upper"]].T, expected)
    for name, table in {
        "dtf": connectivity.flow(fit, measure="dtf", band=(0.1, 0.2)),
        "dissimilarity": connectivity.state_dissimilarity(fit, other),
        "difference": connectivity.flow_difference(fit, other),
        "rms": connectivity.whiteness(fit, x),
    }.items():
        assert ((table["lower"] < table[name]) & (table[name] < table["upper"])).all(), name
    assert len(ln.plots.connectivity.spectra(fit, source="ch0", target="ch1").collections) == 2


@pytest.mark.slow
def test_intervals_from_nuts_cover_the_true_links():
    true = ln.analysis.pdc(TRUTH, (np.arange(500) + 0.5) / 1000, 1).mean(1).ravel()
    linked = (TRUTH.any(1) & ~np.eye(3, dtype=bool)).ravel()
    covered = []
    for seed in range(10):
        fit, _ = posterior(seed, ln.NUTS(chains=1, warmup=150, draws=200, restarts=1))
        table = connectivity.flow(fit, standardise=True)
        covered.append(((table["lower"] < true) & (true < table["upper"]))[linked])
    print(f"90% intervals cover {np.sum(covered)} of {np.size(covered)} true links")
    assert np.mean(covered) >= 0.75
