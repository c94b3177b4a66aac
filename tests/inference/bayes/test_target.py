import jax
import numpy as np
import pytest
from catalogue import all_cases
from scipy.stats import ortho_group

from latentneuro.inference.bayes.laplace import _anchor
from latentneuro.inference.bayes.target import Anchor, Target, constrain, potential_and_gradient, unconstrain
from latentneuro.inference.problem import Problem
from latentneuro.models.base import compiled
from latentneuro.models.symmetry import align

pytestmark = pytest.mark.usefixtures("float64")

with_likelihood = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=case.name, marks=[pytest.mark.slow] * (case.name != "hmfa-aecm"))
        for case in all_cases()
        if case.model.likelihood != "none"
    ],
)


def messy_problem(case):
    """A target with padding and gaps, and a position in it."""
    arrays = case.data((12, 5, 1, 9))
    arrays[0][3, 1] = arrays[0][6] = arrays[3][:, 2] = np.nan
    problem = Problem.of(case.model, case.trials(arrays))
    start = problem.model.starting_points(problem.data, np.random.default_rng(0), 1)[0]
    size = problem.setup.size
    position = np.nan_to_num(unconstrain(problem.model, start, size), posinf=3, neginf=-3).clip(-5, 5)
    return Target(problem.model, problem.batch(), {}), position, size


@with_likelihood
def test_gradients_equal_finite_differences_with_padding_and_gaps(case):
    target, position, size = messy_problem(case)
    position = position + 0.1 * np.random.default_rng(0).normal(size=len(position))

    def energy(at):
        return float(potential_and_gradient(target, at)[0])

    differences = [(energy(position + step) - energy(position - step)) / 2e-5 for step in 1e-5 * np.eye(len(position))]
    np.testing.assert_allclose(potential_and_gradient(target, position)[1], differences, rtol=1e-5, atol=1e-5)
    params = jax.device_get(constrain(target.model, position, size))
    np.testing.assert_allclose(unconstrain(target.model, params, size), position, atol=1e-8)


@with_likelihood
def test_alignment_leaves_the_likelihood_as_it_is(case):
    target, position, size = messy_problem(case)
    positions = np.random.default_rng(0).normal(size=(8, len(position)))
    reference, *each = jax.device_get([constrain(target.model, at, size) for at in positions])
    aligned = align(target.model, jax.tree.map(lambda *leaves: np.stack(leaves), *each), reference, size)
    for index, params in enumerate(each):
        moved = {name: value[index, ...] for name, value in aligned.items()}
        before, after = (compiled(target.model, "log_likelihood", p, target.batch) for p in (params, moved))
        np.testing.assert_allclose(after, before, rtol=1e-6)


def test_an_anchor_weighs_all_loadings_alike_over_their_rotations():
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 720, endpoint=False)
    turns = np.moveaxis(np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]), -1, 0)
    anchor = _anchor(rng.normal(size=(5, 2)), np.full((5, 2), 0.05))
    energies = jax.jit(jax.vmap(Anchor.energy, (None, 0)))
    weights = np.exp(-np.array([energies(anchor, rng.normal(size=(5, 2)) @ turns) for _ in range(3)]))
    assert weights.mean() < 0.2
    np.testing.assert_allclose(weights.mean(1), weights.mean(), rtol=1e-6)


def test_an_anchor_rests_at_its_own_loadings_and_frees_a_weak_factor():
    loadings = ortho_group.rvs(6, random_state=0)[:, :3] * [3, 0.1, 0.05] @ ortho_group.rvs(3, random_state=1)
    anchor = _anchor(loadings, np.full((6, 3), 0.03))
    assert jax.jit(Anchor.energy)(anchor, loadings) == pytest.approx(0, abs=1e-12)
    assert anchor.stiffness[0] > 100 and anchor.stiffness[1] == 0


def test_the_density_and_its_gradient_lower_for_a_gpu():
    target, position, _ = messy_problem(next(case for case in all_cases() if case.name == "hmm-full"))
    flat, tree = jax.tree.flatten(target)
    lowered = jax.jit(lambda leaves, at: potential_and_gradient(jax.tree.unflatten(tree, leaves), at))
    assert jax.export.export(lowered, platforms=["cuda"])(flat, position).platforms == ("cuda",)
