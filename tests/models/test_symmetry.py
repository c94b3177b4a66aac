import numpy as np
import pytest
from scipy.stats import ortho_group

import latentneuro as ln
from latentneuro.data.batch import Size
from latentneuro.models.symmetry import align, reorder_states, rotating_loadings

SIZE = Size(5)


def random_values(model, seed=0, size=SIZE):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=kind.shape) for name, kind in model.parameters(size).items()}


def aligned(model, draws, reference, size=SIZE):
    return align(model, {name: np.stack([draw[name] for draw in draws]) for name in reference}, reference, size)


def assert_restored(model, draws, reference, size=SIZE):
    for name, values in aligned(model, draws, reference, size).items():
        np.testing.assert_allclose(values, np.broadcast_to(reference[name], values.shape), atol=1e-8, err_msg=name)


def test_labels_and_each_states_rotation_are_undone():
    model, rng = ln.HMFA(4, 3), np.random.default_rng(1)
    reference = random_values(model)
    draws = [reorder_states(reference, model.parameters(SIZE), rng.permutation(4)) for _ in range(6)]
    draws = [draw | {"loadings": draw["loadings"] @ ortho_group.rvs(3, 4, random_state=rng)} for draw in draws]
    assert_restored(model, draws, reference)


def test_states_that_differ_only_in_their_subspace_are_told_apart():
    model = ln.MFA(2, 2)
    reference = random_values(model) | {"weights": np.full(2, 0.5), "means": np.zeros((2, 5))}
    turned = reference["loadings"][::-1] @ ortho_group.rvs(2, 2, random_state=0)
    assert_restored(model, [reference | {"loadings": turned}], reference)


@pytest.mark.parametrize(("allowed", "order"), [(None, [2, 0, 1]), ("left_to_right", [0, 1, 2])])
def test_components_are_matched_within_each_state(allowed, order):
    model, rng = ln.GMMHMM(3, 3, allowed=allowed), np.random.default_rng(1)
    reference = random_values(model)
    orders = rng.permuted(np.tile(np.arange(3), (3, 1)), axis=1)
    mixed = {name: reference[name][np.arange(3)[:, None], orders] for name in ("mixture_weights", "means", "variances")}
    assert_restored(model, [reorder_states(reference | mixed, model.parameters(SIZE), np.array(order))], reference)


def test_states_are_matched_within_each_cluster():
    model = ln.MHMFA(2, 3, 2)
    reference, declared = random_values(model), model.parameters(SIZE)
    swapped = {name: np.flip(value, 0).copy() for name, value in reference.items()}
    moved = reorder_states(swapped, declared, np.array([1, 2, 0]))
    moved["loadings"] = moved["loadings"] @ ortho_group.rvs(2, 3, random_state=0)
    for name, value in swapped.items():
        value[0] = moved[name][0]
    assert_restored(model, [swapped], reference)


def test_a_wild_empty_state_does_not_displace_a_real_one():
    model = ln.GaussianHMM(2, "diag")
    reference = random_values(model) | {"variances": np.array([[1.0] * 5, [0.05] * 5])}
    draw = reference | {"variances": np.array([[1.0] * 5, [500.0] * 5])}
    np.testing.assert_array_equal(aligned(model, [draw], reference)["variances"][0], draw["variances"])


@pytest.mark.parametrize("size", [SIZE, Size(1)], ids=["more channels", "more latents"])
def test_a_change_of_latent_basis_is_undone(size):
    model, basis = ln.LDS(3), np.random.default_rng(1).normal(size=(3, 3))
    reference, inverse = random_values(model, size=size), np.linalg.inv(basis)
    covariances = {name: reference[name] @ reference[name].T for name in ("dynamics_noise", "initial_covariance")}
    reference |= covariances
    draw = reference | {name: basis @ value @ basis.T for name, value in covariances.items()}
    draw["initial_mean"], draw["loadings"] = basis @ draw["initial_mean"], draw["loadings"] @ inverse
    draw["dynamics"] = basis @ draw["dynamics"] @ inverse
    assert_restored(model, [draw], reference, size)


@pytest.mark.parametrize("options", [{"allowed": "left_to_right"}, {"start": {"initial": [1, 0]}, "frozen": "initial"}])
def test_pinned_states_keep_their_labels(options):
    model = ln.GaussianHMM(2, "diag", **options)
    reference = random_values(model)
    draw = reorder_states(reference, model.parameters(SIZE), np.array([1, 0]))
    np.testing.assert_array_equal(aligned(model, [draw], reference)["means"][0], draw["means"])


def test_frozen_loadings_are_neither_rotated_nor_anchored():
    model = ln.HMFA(2, 2, start={"loadings": np.ones((2, 5, 2))}, frozen="loadings")
    reference, draw = random_values(model), random_values(model, 1)
    np.testing.assert_array_equal(aligned(model, [draw], reference)["loadings"][0], draw["loadings"])
    assert rotating_loadings(model, SIZE) == []
    assert rotating_loadings(ln.HMFA(2, 2), SIZE) == ["loadings"]
