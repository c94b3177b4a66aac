"""EM: its steps are exact, it finds known truth, and it fails honestly."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import confusion_matrix
from threadpoolctl import threadpool_info, threadpool_limits

import latentneuro as ln
from latentneuro._support.machine import one_blas_thread
from latentneuro.inference.problem import Problem
from latentneuro.models.discrete import DiscreteStateModel

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")


def matched(truth, found):
    """The share of states that are right under the best renumbering, and that renumbering."""
    table = confusion_matrix(np.concatenate(truth), np.concatenate(found))
    order = linear_sum_assignment(-table)[1]
    return table[np.arange(len(order)), order].sum() / table.sum(), order


@pytest.mark.parametrize(
    "model",
    [
        ln.GaussianHMM(2),
        ln.GMM(2, "diag"),
        ln.GaussianHMM(2, "tied"),
        ln.HMFA(2, 1),
        ln.MFA(2, 1, "per_state", aecm=True),
    ],
    ids=repr,
)
def test_em_ends_where_the_gradient_of_its_objective_vanishes(model, float64):
    x = np.array(ln.datasets.ecog(8, 20, 4, n_states=2, n_factors=1, separation=2).trials.arrays)
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    fit = ln.fit(model, x, ln.EM(restarts=1, max_iter=4000, tol=1e-14), progress=False)
    batch = Problem.of(model, ln.Trials(x)).batch()
    objective = jax.jit(
        jax.value_and_grad(lambda p: model.log_likelihood(p, batch).sum() + model.log_prior(p, batch.size))
    )
    value, gradient = jax.device_get(objective(fit._standard))
    assert fit.converged
    assert fit.history[-1] == pytest.approx(value + fit._setup.scaling.log_jacobian(ln.Trials(x)).sum(), abs=1e-6)
    for name, slope in gradient.items():
        # Along a simplex the gradient is level, not zero.
        level = slope.mean(-1, keepdims=True) if name in ("initial", "transitions", "weights") else 0
        np.testing.assert_allclose(slope - level, 0, atol=0.01, err_msg=name)


@pytest.mark.parametrize("separation", [0.5, 0])
def test_states_and_subspaces_are_recovered_even_if_means_are_equal(separation):
    for seed in range(3):
        truth = ln.datasets.ecog(40, 50, 12, separation=separation, seed=seed)
        fit = ln.fit(ln.HMFA(3, 2), truth.trials, seed=seed, progress=False)
        accuracy, order = matched(truth.states, fit.states(truth.trials))
        assert accuracy > 0.95
        for true, found in zip(truth.params["loadings"], fit.params["loadings"][order], strict=True):
            assert np.degrees(subspace_angles(true, found)).max() < 10
        np.testing.assert_allclose(fit.params["noise"], truth.params["noise"], rtol=0.2)
        np.testing.assert_allclose(
            fit.params["transitions"][np.ix_(order, order)], truth.params["transitions"], atol=0.04
        )


@pytest.mark.parametrize("noise", ["shared", "per_state"])
def test_the_e_step_that_keeps_its_projections_equals_the_plain_one(noise, float64):
    x = np.array(ln.datasets.ecog(4, 10, 8).trials.arrays)
    x[0, 2, 3] = x[1, 4] = np.nan
    problem = Problem.of(model := ln.HMFA(2, 1, noise), ln.Trials([x[0], x[1], x[2, :9], x[3]]))
    params, batch = model.starting_points(problem.data, np.random.default_rng(0), 1)[0], problem.batch()
    quick, plain = (jax.jit(expect)(model, params, batch) for expect in (ln.HMFA.expect, DiscreteStateModel.expect))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9), quick, plain)


def test_overlapping_fits_give_back_the_user_s_blas_threads():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_seeds_agree_on_the_order_of_states_and_on_loadings():
    trials = ln.datasets.ecog(40, 50, 12).trials
    first, second = (ln.fit(ln.HMFA(3, 2), trials, seed=seed, progress=False) for seed in (0, 1))
    for name, value in first.params.items():
        np.testing.assert_allclose(second.params[name], value, atol=0.03, err_msg=name)
    assert (np.diff(np.concatenate(first.state_probabilities(trials)).sum(0)) < 0).all()


def test_batched_restarts_equal_restarts_in_turn():
    trials = ln.datasets.ecog(8, 20, 4).trials
    alone, together = (ln.fit(ln.GaussianHMM(3, "diag"), trials, ln.EM(batch_size=n), progress=False) for n in (1, 3))
    np.testing.assert_allclose(together.history, alone.history, rtol=1e-10)
    np.testing.assert_allclose(together.params["means"], alone.params["means"], rtol=1e-8)


def test_two_stage_is_the_mixture_plus_a_chain_counted_from_its_labels():
    trials, flat = ln.datasets.ecog(8, 20, 4, separation=1.5).trials, ln.Prior(concentration=1)
    mixture = ln.fit(ln.GMM(3, "diag", prior=flat), trials, progress=False)
    staged = ln.fit(ln.GaussianHMM(3, "diag", two_stage=True, stickiness=0, prior=flat), trials, progress=False)
    counts = sum(confusion_matrix(path[:-1], path[1:], labels=range(3)) for path in mixture.states(trials))
    np.testing.assert_allclose(staged.params["means"], mixture.params["means"], rtol=1e-9)
    np.testing.assert_allclose(staged.params["transitions"], counts / counts.sum(1, keepdims=True), atol=1e-9)


def test_left_to_right_keeps_its_zeros_and_its_order():
    rng = np.random.default_rng(0)
    paths = [np.repeat([0, 1, 2], [4, middle, 16 - middle]) for middle in rng.integers(3, 12, 8)]
    data = [np.array([1, -2, 3])[path, None] + 0.5 * rng.normal(size=(20, 4)) for path in paths]
    fit = ln.fit(ln.GaussianHMM(3, "diag", allowed="left_to_right"), data, progress=False)
    np.testing.assert_array_equal(fit.states(data), paths)
    np.testing.assert_array_equal(fit.params["transitions"] > 0, np.eye(3) + np.eye(3, k=1) > 0)
    assert fit.n_parameters == 2 + 2 + 2 * 12


def test_stickiness_and_starting_values_act():
    trials, model = ln.datasets.ecog(8, 20, 4, separation=1.5).trials, ln.GaussianHMM(3, "diag")
    fit = ln.fit(model, trials, progress=False)
    sticky = ln.fit(dataclasses.replace(model, stickiness=1e5), trials, progress=False)
    assert np.diag(sticky.params["transitions"]).min() > 0.999 > np.diag(fit.params["transitions"]).max()
    reversed_start = {"means": fit.params["means"][::-1], "variances": fit.params["variances"][::-1]}
    again = ln.fit(dataclasses.replace(model, start=reversed_start), trials, progress=False)
    np.testing.assert_allclose(again.params["means"], fit.params["means"][::-1], atol=0.01)


class Worsening(ln.GaussianHMM):
    def maximise(self, params, statistics, size, cycle=0):
        return params | {"means": params["means"] + 1}


def test_a_fall_is_not_convergence_and_the_best_parameters_are_kept():
    trials = ln.datasets.ecog(8, 20, 4).trials
    with pytest.warns(ln.FitWarning, match="objective fall"):
        fit = ln.fit(Worsening(1, "diag"), trials, progress=False)
    assert not fit.converged
    np.testing.assert_allclose(fit.params["means"][0], np.concatenate(trials.arrays).mean(0))


def test_running_out_of_iterations_is_said():
    with pytest.warns(ln.FitWarning, match="still improving after 2"):
        fit = ln.fit(ln.GaussianHMM(3, "diag"), ln.datasets.ecog(8, 20, 4).trials, ln.EM(max_iter=2), progress=False)
    assert (len(fit.history), fit.converged) == (2, False)


@pytest.mark.realdata
@pytest.mark.parametrize("model", [ln.HMFA(3, 3), ln.GaussianHMM(3)], ids=repr)
def test_float32_agrees_with_float64_on_eeg(model, data_folder):
    trials = ln.read(data_folder / "eeg_motor_imagery" / "eeg_bandpower.npz")
    double, single = (
        ln.fit(model, trials, ln.EM(restarts=1, max_iter=30, tol=0, precision=precision), progress=False)
        for precision in ("float64", "float32")
    )
    assert len(single.history) == 30
    assert single.log_likelihood(trials).mean() / 16 == pytest.approx(
        double.log_likelihood(trials).mean() / 16, abs=0.01
    )
    assert np.mean(np.equal(single.states(trials), double.states(trials))) > 0.99
