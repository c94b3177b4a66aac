"""Fits and comparisons that must reach what the true model gives: in deep noise, with gaps, and with sparse units."""

import numpy as np
import pytest
from reference.given import assert_climbs
from reference.var_truth import chain, simulate

import latentneuro as ln

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
ONCE = ln.EM(restarts=1, max_iter=100)


def with_gaps(x, share=0.2):
    return np.where(np.random.default_rng(0).random(np.shape(x)) < share, np.nan, x)


def noisy_regimes(seed):
    """Two rotations that last 14 samples on average, under noise stronger than the signal."""
    rng = np.random.default_rng(seed)
    turns = [[[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] for angle in (0.15, 0.8)]
    params = {
        "initial": np.full(2, 0.5),
        "transitions": 0.86 * np.eye(2) + 0.07,
        "initial_mean": np.zeros(2),
        "initial_covariance": np.eye(2),
        "dynamics": 0.95 * np.array(turns),
        "biases": np.zeros((2, 2)),
        "dynamics_noise": np.tile(0.1 * np.eye(2), (2, 1, 1)),
        "loadings": rng.normal(size=(5, 2)),
        "means": np.zeros(5),
        "noise": np.full(5, 3.0),
    }
    truth = ln.Fit.from_params(ln.SLDS(2, 2), params)
    return truth, truth.sample(100, 100, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_an_slds_in_deep_noise_reaches_the_true_likelihood_and_dwell_times(seed):
    truth, trials = noisy_regimes(seed)
    fit = ln.fit(ln.SLDS(2, 2), trials, progress=False)
    assert_climbs(fit)
    assert fit.converged
    assert fit.log_likelihood(trials).sum() > truth.log_likelihood(trials).sum()
    np.testing.assert_allclose(1 / (1 - np.diag(fit.params["transitions"])), 1 / 0.07, rtol=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("whole_samples", [False, True])
def test_an_arhmm_with_gaps_beats_an_lds_on_its_own_data_and_is_labelled(whole_samples):
    x = simulate(np.array([chain()] * 20 + [chain().mT] * 20), 30, 40)
    x = x + with_gaps(0 * x[..., :1]) if whole_samples else with_gaps(x)
    result = ln.compare({"arhmm": ln.ARHMM(2, 2), "lds": ln.LDS(3)}, x, ONCE, progress=False)
    assert result.verdict.startswith("The data support arhmm") and "approximate" in result.verdict
    assert result.table.likelihood.to_dict() == {"arhmm": "approximate", "lds": "exact"}


@pytest.mark.slow
def test_gaps_do_not_make_states_out_of_one_autoregression():
    x = with_gaps(simulate(chain(), 30, 40))
    result = ln.compare({"two": ln.ARHMM(2, 2), "one": ln.ARHMM(1, 2), "drifting": ln.TVDBN()}, x, ONCE, progress=False)
    assert "stateless" in [note.kind for note in result.warnings]
    assert result.table.likelihood.to_dict() == {"two": "approximate", "one": "exact", "drifting": "approximate"}


@pytest.mark.slow
def test_a_tvdbn_with_gaps_finds_the_noise_and_the_weights():
    weights = np.array([[[0.8, 0], [0.4, 0.5]]])
    rng, x = np.random.default_rng(0), np.zeros((30, 60, 2))
    for time in range(1, 60):
        x[:, time] = x[:, time - 1] @ weights[0].T + rng.normal(size=(30, 2))
    fit = ln.fit(ln.TVDBN(), with_gaps(x[:, 10:], 0.3), progress=False)
    assert_climbs(fit)
    assert [note.kind for note in fit.warnings] == ["gaps"]
    np.testing.assert_allclose(fit.params["weights"], weights[0], atol=0.07)
    np.testing.assert_allclose(fit.params["noise"], np.eye(2), atol=0.15)


def sparse_units(seed, apart):
    rng, clusters = np.random.default_rng(seed), np.arange(40) % 2
    log_rates = rng.normal(0, 0.5, 12) + apart * rng.normal(size=(2, 12))[clusters][:, None]
    log_rates = log_rates + rng.normal(size=(40, 20, 1)) * rng.normal(0, 0.6, 12)
    return ln.Trials(np.sqrt(rng.poisson(np.exp(log_rates))), labels=clusters)


def finds_clusters(trials):
    table = ln.compare({k: ln.MHMFA(k, 1, 1) for k in (1, 2)}, trials, progress=False).table
    return table.elpd["2"] - table.elpd["1"] > 2 * table.diff_se.max()


@pytest.mark.slow
def test_the_guard_for_silent_units_costs_one_cluster_nothing_and_hides_no_second():
    trials = sparse_units(3, 0.25)
    guarded, plain = (ln.fit(model, trials, progress=False) for model in (ln.MHMFA(1, 1, 1), ln.HMFA(1, 1)))
    assert guarded.log_likelihood(trials).sum() == pytest.approx(plain.log_likelihood(trials).sum(), abs=1)
    assert finds_clusters(trials)
    assert "silent_units" in [note.kind for note in ln.fit(ln.MHMFA(1, 2, 1), trials, ONCE, progress=False).warnings]


@pytest.mark.slow
def test_clusters_of_sparse_units_are_found_where_there_are_some():
    found = {apart: np.mean([finds_clusters(sparse_units(seed, apart)) for seed in range(20)]) for apart in (0, 0.25)}
    print(found)
    assert found[0] <= 0.1 and found[0.25] >= 0.8


@pytest.mark.slow
@pytest.mark.realdata
def test_left_out_place_cells_reach_the_reference_value(data_folder):
    counts = np.load(data_folder / "spikes_track" / "counts.npz")["data"].astype(float)
    held = np.arange(len(counts)) % 4 == 3
    fit, mean, y = ln.fit(ln.PoissonHMM(20), counts[~held], progress=False), counts[~held].mean((0, 1)), counts[held]
    rates = [np.array(fit.predict_left_out(y, estimate=estimate)) for estimate in ("mean", "viterbi")]
    bits = [(y * np.log(rate / mean) - rate + mean).sum() / y.sum() / np.log(2) for rate in rates]
    print(bits)
    assert bits[0] > 1.05 > bits[1]
