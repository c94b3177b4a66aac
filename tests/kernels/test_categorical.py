"""The discrete kernels against enumeration of every path."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from latentneuro._support.device import scanning
from latentneuro.kernels.categorical import ChainTables, filter_states, smooth_states, step_states, trial_log_likelihood
from latentneuro.kernels.paths import most_likely_path, posterior_path, prior_path

pytestmark = pytest.mark.usefixtures("float64")

# Lane 0 holds trials of 4 and 2 samples; lane 1 holds trials of 1 and 3, then padding.
POSITION = np.array([[0, 1, 2, 3, 0, 1], [0, 0, 1, 2, -1, -1]]).T
TRIAL = np.array([[0, 0, 0, 0, 1, 1], [2, 3, 3, 3, 0, 0]]).T
FIRST, VALID = POSITION == 0, POSITION >= 0
PLACES = [np.nonzero((trial == TRIAL) & VALID) for trial in range(4)]
KINDS = pytest.mark.parametrize(("sparse", "varying"), list(itertools.product([False, True], repeat=2)))


def problem(seed, sparse, varying):
    rng = np.random.default_rng(seed)
    initial = rng.dirichlet(np.ones(3))
    transitions = rng.dirichlet(np.ones(3), (6, 2, 3) if varying else 3)
    evidence = rng.normal(size=(6, 3, 2)) * (3000 if seed % 2 else 2)
    if sparse:
        transitions = np.triu(transitions)
        transitions /= transitions.sum(-1, keepdims=True)
        initial = np.array([0.4, 0.6, 0])
    evidence[4:, :, 1] = np.nan
    with np.errstate(divide="ignore"):
        table = np.log(np.moveaxis(transitions, 1, -1) if varying else transitions)
        return ChainTables(np.log(initial), table, sparse), evidence


def enumerate_paths(dynamics, evidence, place):
    """Every path of one trial, with its log joint probability."""
    times, lanes = place
    paths = np.array(list(itertools.product(range(3), repeat=len(times))))
    joint = dynamics.log_initial[paths[:, 0]] + evidence[times, paths, lanes].sum(1)
    for step in range(1, len(times)):
        table = dynamics.log_transitions[times[step], :, :, lanes[0]] if dynamics.varying else dynamics.log_transitions
        joint = joint + table[paths[:, step - 1], paths[:, step]]
    return paths, joint


@jax.jit
def everything(dynamics, evidence, weights):
    problem = dynamics, evidence, FIRST, VALID
    gradient = jax.grad(lambda d, e: weights @ trial_log_likelihood(4, d, e, FIRST, VALID, TRIAL), (0, 1))
    return (
        filter_states(*problem)[0],
        smooth_states(*problem, weights[TRIAL]),
        most_likely_path(*problem),
        trial_log_likelihood(4, *problem, TRIAL),
        gradient(dynamics, evidence),
    )


@KINDS
@pytest.mark.parametrize("scan", ["sequential", "parallel"])
def test_filter_smoother_viterbi_and_gradient_equal_enumeration(sparse, varying, scan):
    weights = np.array([1, 0.5, 2, 0.25])
    for seed in range(6):
        dynamics, evidence = problem(seed, sparse, varying)
        with scanning(scan):
            filtered, smoothed, best, totals, gradient = jax.device_get(everything(dynamics, evidence, weights))
        marginals, starts, moves = np.zeros((6, 3, 2)), np.zeros(3), np.zeros((6, 3, 3, 2))
        for trial, (times, lanes) in enumerate(PLACES):
            paths, joint = enumerate_paths(dynamics, evidence, (times, lanes))
            assert totals[trial] == pytest.approx(logsumexp(joint), rel=1e-12)
            np.testing.assert_array_equal(best[times, lanes], paths[joint.argmax()])
            posterior = weights[trial] * np.exp(joint - logsumexp(joint))
            np.add.at(starts, paths[:, 0], posterior)
            for step, time in enumerate(times):
                np.add.at(marginals[time, :, lanes[0]], paths[:, step], posterior)
                if step:
                    np.add.at(moves[time, :, :, lanes[0]], (paths[:, step - 1], paths[:, step]), posterior)
                past, so_far = enumerate_paths(dynamics, evidence, (times[: step + 1], lanes[: step + 1]))
                causal = np.bincount(past[:, -1], np.exp(so_far - logsumexp(so_far)))
                np.testing.assert_allclose(filtered[time, :, lanes[0]], causal, atol=1e-10)
        expected = marginals, starts, moves if varying else moves.sum((0, 3))
        derivatives = gradient[1], gradient[0].log_initial, gradient[0].log_transitions
        for value, derivative, truth in zip(smoothed[1:], derivatives, expected, strict=True):
            np.testing.assert_allclose(value, truth, atol=1e-10)
            np.testing.assert_allclose(derivative, truth, atol=1e-10)


@KINDS
def test_sampled_paths_follow_the_posterior_and_the_chain(sparse, varying):
    dynamics, evidence = problem(0, sparse, varying)
    keys, chain = jax.random.split(jax.random.key(0), 20_000), jax.device_put(dynamics)
    draw = jax.vmap(lambda key: (posterior_path(key, chain, evidence, FIRST, VALID), prior_path(key, chain, 6, 2)))
    for drawn, seen in zip(jax.jit(draw)(keys), (evidence, np.zeros_like(evidence)), strict=True):
        _, joint = enumerate_paths(dynamics, seen, PLACES[0])
        counts = np.bincount(np.ravel_multi_index(np.asarray(drawn)[:, :4, 0].T, (3,) * 4), minlength=81)
        expected = len(keys) * np.exp(joint - logsumexp(joint))
        assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected) + (expected > 0)).all()


def test_the_online_step_equals_the_filter():
    dynamics, evidence = problem(0, False, False)
    filtered, state = filter_states(dynamics, evidence, FIRST, VALID)[0], None
    for time in range(4):
        state = jax.jit(step_states)(dynamics, state, evidence[time, :, :1])
        np.testing.assert_allclose(np.exp(state[:, 0]), filtered[time, :, 0], atol=1e-12)
