import itertools

import numpy as np
import pytest
from reference.given import assert_climbs, forward_backward
from scipy import stats
from scipy.special import logsumexp, softmax

import latentneuro as ln

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
PARAMS = {
    "initial": np.array([0.5, 0.3, 0.2]),
    "transitions": np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]]),
    "means": np.array([[-2.0], [0.0], [2.0]]),
    "variances": np.full((3, 1), 0.09),
}


def evidence(x, params=PARAMS):
    return stats.norm(params["means"].T, params["variances"].T ** 0.5).logpdf(x)


def test_dwell_equals_a_sum_over_paths_with_negative_binomial_durations():
    params, stages = PARAMS | {"variances": np.full((3, 1), 3.0)}, 3
    x, table = np.random.default_rng(0).normal(0, 2, (6, 1)), params["transitions"]
    paths, log_evidence, scores = np.array(list(itertools.product(range(3), repeat=6))), evidence(x, params), []
    for path in paths:
        runs = [(state, len(list(run))) for state, run in itertools.groupby(path)]
        probability = params["initial"][path[0]]
        for index, (state, length) in enumerate(runs):
            left, leave = np.arange(1, stages + 1) if index == 0 else stages, 1 - table[state, state]
            if index == len(runs) - 1:
                probability *= np.mean(stats.nbinom.sf(length - left - 1, left, leave))
            else:
                probability *= np.mean(stats.nbinom.pmf(length - left, left, leave))
                probability *= table[state, runs[index + 1][0]] / leave
        scores.append(probability * np.exp(log_evidence[np.arange(6), path].sum()))
    fit = ln.Fit.from_params(ln.GaussianHMM(3, "diag", dwell=stages), params, ln.Trials(x))
    assert fit.log_likelihood(x)[0] == pytest.approx(np.log(sum(scores)))
    marginals = np.einsum("p,ptk->tk", scores, np.eye(3)[paths]) / sum(scores)
    np.testing.assert_allclose(fit.state_probabilities(x)[0], marginals, atol=1e-10)


def test_driven_transitions_equal_a_plain_pass_and_the_online_step():
    rng = np.random.default_rng(0)
    x, inputs, weights = rng.normal(size=(8, 1)), rng.normal(0, 50, (8, 2)), rng.normal(0, 0.02, (3, 3, 2))
    params = PARAMS | {"variances": np.ones((3, 1)), "input_weights": weights}
    trials = ln.Trials(x, inputs=inputs)
    fit = ln.Fit.from_params(ln.GaussianHMM(3, "diag", inputs=True), params, trials)
    tables = softmax(np.log(params["transitions"]) + np.einsum("iju,tu->tij", weights, inputs), 2)
    total, filtered, _ = forward_backward(params["initial"], tables, evidence(x, params))
    assert fit.log_likelihood(trials)[0] == pytest.approx(total)
    online = fit.online()
    np.testing.assert_allclose([online.step(*now) for now in zip(x, inputs, strict=True)], filtered, atol=1e-10)
    assert fit.n_parameters == 2 + 6 + 6 * 2 + 6


@pytest.mark.slow
@pytest.mark.parametrize("dwell", [1, 3])
def test_em_recovers_a_driven_chain_whatever_the_inputs_units(dwell):
    weights = np.zeros((3, 3, 1))
    weights[0, :, 0] = -1, 2, -1
    inputs = (np.random.default_rng(0).random((60, 200, 1)) < 0.2).astype(float)
    model = ln.GaussianHMM(3, "diag", inputs=True, dwell=dwell)
    truth = ln.Fit.from_params(
        model, PARAMS | {"input_weights": weights}, ln.Trials(np.eye(2)[:, :1], inputs=np.ones((2, 1)))
    )
    trials = truth.sample(60, 200, inputs=inputs)
    fit = ln.fit(model, trials, ln.EM(restarts=2, tol=1e-8), progress=False)
    assert_climbs(fit)
    order = np.argsort(fit.params["means"][:, 0])
    np.testing.assert_allclose(fit.params["transitions"][np.ix_(order, order)], PARAMS["transitions"], atol=0.04)
    # A move that is seen twice has no precise weight, so the whole is held to a likelihood ratio test.
    gain = fit.log_likelihood(trials).sum() - truth.log_likelihood(trials).sum()
    assert 0 < 2 * gain < stats.chi2.ppf(0.999, fit.n_parameters)
    assert np.diff(fit.params["input_weights"][order[0], order[:2], 0]) == pytest.approx(3, abs=0.5)
    for paths in (fit.states(trials), fit.sample_states(trials)):
        assert np.mean(np.argsort(order)[paths] == np.digitize(np.array(trials.arrays)[..., 0], [-1, 1])) > 0.99
    tiny = ln.fit(model, trials.replace(inputs=1e-6 * inputs), ln.EM(restarts=2, tol=1e-8), progress=False)
    np.testing.assert_allclose(1e-6 * tiny.params["input_weights"], fit.params["input_weights"], atol=1e-6)


@pytest.mark.slow
def test_em_climbs_where_inputs_decide_the_moves_of_a_left_to_right_chain():
    rng = np.random.default_rng(0)
    pulses = np.eye(40)[rng.integers(5, 30, 30)][..., None]
    trials = ln.Trials(4 * pulses.cumsum(1) + rng.normal(size=pulses.shape), inputs=pulses)
    model = ln.GaussianHMM(2, "diag", inputs=True, allowed="left_to_right", prior=ln.Prior(concentration=1.0))
    fit = ln.fit(model, trials, ln.EM(restarts=1, max_iter=200, tol=0), progress=False)
    assert_climbs(fit)
    assert fit.params["transitions"][1, 0] == 0
    np.testing.assert_array_equal(fit.states(trials), pulses.cumsum(1)[..., 0])
    at_pulse = np.log(fit.params["transitions"][0]) + fit.params["input_weights"][0, :, 0]
    assert at_pulse[1] - logsumexp(at_pulse) > np.log(0.95)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dwell": 0}, "dwell must be"),
        ({"inputs": np.ones((5, 1))}, "inputs must be True or False"),
        ({"dwell": 2, "two_stage": True}, "two_stage cannot"),
        ({"inputs": True}, "the data have none"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(ln.InputError, match=message):
        ln.fit(ln.GaussianHMM(2, **options), np.eye(3))
