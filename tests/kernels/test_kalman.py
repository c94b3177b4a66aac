import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from reference.dense_gaussian import posterior, prior, random_covariance, random_dynamics, until

from latentneuro.kernels.filter import filter_step
from latentneuro.kernels.gaussian import Gaussian, GaussianBelief, Observation, System, Transition, update
from latentneuro.kernels.gaussian_algebra import cholesky_and_inverse, general_inverse
from latentneuro.kernels.gaussian_evidence import from_information, project
from latentneuro.kernels.kalman import at_every_step, in_every_lane, kalman_filter, kalman_smoother, sample_paths
from latentneuro.kernels.kalman_parallel import parallel_filter, parallel_smoother
from latentneuro.kernels.steady_state import solve_lyapunov, steady_state

pytestmark = pytest.mark.usefixtures("float64")

# (lane, start, stop): the second lane holds two trials, one of a single sample, and then padding.
TRIALS = [(0, 0, 7), (1, 0, 1), (1, 1, 5)]
FIRST, VALID = np.zeros((2, 7, 2), bool)
for _lane, _start, _stop in TRIALS:
    FIRST[_start, _lane] = VALID[_start:_stop, _lane] = True


def problem(seed, latents=3, channels=5):
    """ChainTables that change at every step, and steps with all, some, one and none of their channels."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(7, 2, channels))
    x[rng.random(x.shape) < 0.25] = np.nan
    x[2, 0], x[3, 0, 1:], x[3, 0, 0] = np.nan, np.nan, 0.5
    return {
        "initial": Gaussian(rng.normal(size=latents), random_covariance(rng, latents)),
        "dynamics": np.stack([random_dynamics(rng, latents) for _ in range(7)]),
        "drive": rng.normal(size=(7, latents, 2)),
        "noise": random_covariance(rng, latents),
        "loadings": rng.normal(size=(channels, latents)),
        "variances": rng.uniform(0.2, 2, channels),
        "x": x,
    }


def system_of(p):
    initial, noise = at_every_step(in_every_lane((p["initial"], p["noise"])))
    observation = project(p["x"], p["loadings"], p["variances"], ~jnp.isnan(p["x"]))
    return System(initial, Transition(p["dynamics"][..., None], p["drive"], noise), observation)


def dense(p, lane, start, stop, last=np.inf):
    path = prior(*p["initial"], p["dynamics"][start:stop], p["drive"][start:stop, :, lane], p["noise"])
    return posterior(path, p["loadings"], np.diag(p["variances"]), until(p["x"][start:stop, lane], last))


@jax.jit
def sequential(p):
    steps = kalman_filter(system_of(p), FIRST, VALID)
    return steps, kalman_smoother(system_of(p), steps, FIRST, VALID)


@jax.jit
def parallel(p):
    steps = parallel_filter(system_of(p), FIRST, VALID)
    return steps, parallel_smoother(system_of(p), steps, FIRST, VALID)


@pytest.mark.parametrize(("run", "latents"), [(sequential, 3), (parallel, 3), (sequential, 25)])
@pytest.mark.parametrize("seed", range(4))
def test_filter_and_smoother_equal_the_joint_gaussian(run, latents, seed):
    p = problem(seed, latents)
    steps, smoothed = jax.device_get(run(p))
    assert not steps.log_normaliser[~VALID].any()
    assert not np.moveaxis(smoothed.lagged, -1, 1)[FIRST | ~VALID].any()
    for lane, start, stop in TRIALS:
        whole = dense(p, lane, start, stop)
        assert_allclose(steps.log_normaliser[start:stop, lane].sum(), whole.log_likelihood, rtol=1e-9)
        assert_allclose(smoothed.mean[start:stop, :, lane], whole.mean, atol=1e-9)
        for t in range(stop - start):
            causal = dense(p, lane, start, stop, t)
            assert_allclose(steps.filtered.mean[start + t, :, lane], causal.mean[t], atol=1e-9)
            assert_allclose(steps.filtered.covariance[start + t, ..., lane], causal.covariance[t, :, t], atol=1e-9)
            assert_allclose(smoothed.covariance[start + t, ..., lane], whole.covariance[t, :, t], atol=1e-9)
            if t:
                assert_allclose(smoothed.lagged[start + t, ..., lane], whole.covariance[t, :, t - 1], atol=1e-9)


def test_filter_and_smoother_equal_statsmodels():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    p = problem(5)
    peer = KalmanSmoother(5, 3)
    peer.bind(np.ascontiguousarray(p["x"][:, 0]))
    peer["design"], peer["obs_cov"] = p["loadings"], np.diag(p["variances"])
    peer["selection"], peer["state_cov"] = np.eye(3), p["noise"]
    # statsmodels files a transition under the step that it leaves.
    peer["transition"] = np.moveaxis(np.roll(p["dynamics"], -1, 0), 0, -1)
    peer["state_intercept"] = np.roll(p["drive"][..., 0], -1, 0).T
    peer.initialize_known(*p["initial"])
    expected = peer.smooth()
    steps, smoothed = jax.tree.map(lambda leaf: np.moveaxis(leaf[..., 0], 0, -1), jax.device_get(sequential(p)))
    assert_allclose(steps.log_normaliser, expected.llf_obs, atol=1e-9)
    assert_allclose(steps.filtered.mean, expected.filtered_state, atol=1e-9)
    assert_allclose(smoothed.mean, expected.smoothed_state, atol=1e-9)
    assert_allclose(smoothed.covariance, expected.smoothed_state_cov, atol=1e-9)
    assert_allclose(smoothed.lagged[..., 1:], expected.smoothed_state_autocov[..., :-1], atol=1e-9)


def test_gradient_equals_finite_differences_where_the_evidence_is_singular():
    p, direction = problem(0), problem(1)
    direction["x"] = np.zeros_like(p["x"])
    gradient = jax.jit(jax.grad(lambda p: kalman_filter(system_of(p), FIRST, VALID).log_normaliser.sum()))(p)

    def moved(step):
        there = jax.tree.map(lambda value, change: value + step * change, p, direction)
        return sum(dense(there, *trial).log_likelihood for trial in TRIALS)

    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert_allclose(slope, (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=1e-5)


def test_sampled_paths_have_the_joint_posterior():
    p = problem(2)
    steps, keys = sequential(p)[0], jax.random.split(jax.random.key(0), 8000)
    paths = jax.jit(jax.vmap(lambda key: sample_paths(key, system_of(p), steps, FIRST, VALID)))(keys)
    whole = dense(p, *TRIALS[0])
    root = np.linalg.cholesky(whole.covariance.reshape(21, 21))
    white = np.linalg.solve(root, (np.asarray(paths)[..., 0] - whole.mean).reshape(-1, 21).T)
    assert_allclose(white.mean(1), 0, atol=0.05)
    assert_allclose(np.cov(white), np.eye(21), atol=0.06)


def test_sequential_parallel_and_online_filters_agree_from_a_large_initial_mean():
    p = problem(3)
    p["initial"] = p["initial"]._replace(mean=1e6 * p["initial"].mean)
    expected = jax.device_get(sequential(p)[0])
    assert_allclose(parallel(p)[0].filtered.mean, expected.filtered.mean, rtol=1e-8)
    assert_allclose(parallel(p)[0].log_normaliser, expected.log_normaliser, rtol=1e-8)
    system, step = jax.device_get(jax.jit(system_of)(p)), jax.jit(filter_step)
    state = Gaussian(np.zeros((3, 2)), np.zeros((3, 3, 2)))
    for t in range(7):
        now = jax.tree.map(lambda leaf, t=t: leaf[t % len(leaf)], system)
        state = step(GaussianBelief(), state, now, FIRST[t], VALID[t]).filtered
        assert_allclose(state.mean, expected.filtered.mean[t], rtol=1e-8)


def test_many_regressions_share_one_covariance():
    rng = np.random.default_rng(0)
    design, targets, eye = rng.normal(size=(30, 20)), rng.normal(size=(30, 4)), np.eye(20)[None, ..., None]
    zero = np.zeros((1, 20, 1))
    observation = Observation(design[:, None, :, None], targets[:, None], np.zeros((1, 1)))
    system = System(Gaussian(zero, eye), Transition(np.ones((1, 1, 1, 1)), zero, 0 * eye), observation)
    mean, covariance = jax.jit(kalman_filter)(system, np.arange(30)[:, None] == 0).filtered
    ridge = np.linalg.inv(design.T @ design + np.eye(20))
    assert covariance.shape == (30, 20, 20, 1)
    assert_allclose(covariance[-1, ..., 0], ridge, atol=1e-10)
    assert_allclose(mean[-1], ridge @ design.T @ targets, atol=1e-10)


def test_a_singular_potential_in_information_form():
    rng = np.random.default_rng(0)
    root, covariance = rng.normal(size=(3, 2)), random_covariance(rng, 3)
    precision, shift = root @ root.T, root @ rng.normal(size=2)
    state, log_mass = jax.jit(lambda: update(Gaussian(jnp.zeros(3), covariance), from_information(precision, shift)))()
    expected = np.linalg.inv(np.linalg.inv(covariance) + precision)
    assert_allclose(state.covariance, expected, atol=1e-10)
    assert_allclose(state.mean, expected @ shift, atol=1e-10)
    assert_allclose(
        2 * log_mass, shift @ expected @ shift + np.log(np.linalg.det(expected) / np.linalg.det(covariance))
    )


def test_cholesky_does_not_depend_on_units():
    scales = np.array([1e-9, 1, 1e9])
    matrix = random_covariance(np.random.default_rng(0), 3)
    lower, inverse = jax.jit(cholesky_and_inverse)(matrix * np.outer(scales, scales))
    assert_allclose(lower / scales[:, None], np.linalg.cholesky(matrix), atol=1e-12)
    assert_allclose(inverse * scales, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)


def test_the_general_inverse_pivots():
    matrices = np.random.default_rng(0).normal(size=(4, 4, 10))
    matrices[0, 0] = 0
    assert_allclose(jax.jit(general_inverse)(matrices).T, np.linalg.inv(matrices.T), atol=1e-10)


@pytest.mark.slow
def test_100_000_steps_in_float32_stay_definite_and_close_to_float64():
    rng = np.random.default_rng(0)
    dynamics, loadings = 0.9999 * np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(3, 4))
    model = Gaussian(np.zeros(4), 1e3 * np.eye(4)), Transition(dynamics, np.zeros(4), 1e-4 * np.eye(4))
    first = np.arange(100_000)[:, None] == 0

    @jax.jit
    def smooth(model, x, loadings, variances):
        system = System(*at_every_step(in_every_lane(model)), project(x, loadings, variances))
        steps = kalman_filter(system, first)
        return steps, kalman_smoother(system, steps, first)

    arguments = model, 0.01 * rng.normal(size=(100_000, 1, 3)), loadings, np.full(3, 1e-3)
    exact = jax.device_get(smooth(*arguments))
    steps, smoothed = jax.device_get(smooth(*jax.tree.map(np.float32, arguments)))
    for covariance in (steps.filtered.covariance[..., 0], smoothed.covariance[..., 0]):
        assert covariance.dtype == np.float32
        assert (covariance == covariance.mT).all()
        assert np.linalg.eigvalsh(covariance.astype(float)).min() > 0
    assert_allclose(steps.log_normaliser.sum(dtype=float), exact[0].log_normaliser.sum(), rtol=1e-5)
    # The diffuse start has a condition number of 1 / eps, so its error is large at first, and must then die away.
    error = np.abs(smoothed.mean - exact[1].mean)[..., 0] / np.sqrt(np.einsum("tiil->ti", exact[1].covariance))
    assert error.max() < 0.1
    assert error[100:].max() < 1e-5


@pytest.mark.parametrize("radius", [0.3, 0.9, 0.9999])
def test_lyapunov_equals_scipy(radius):
    rng = np.random.default_rng(0)
    dynamics, noise = random_dynamics(rng, 4, radius), random_covariance(rng, 4)
    expected = scipy.linalg.solve_discrete_lyapunov(dynamics, noise)
    assert_allclose(jax.jit(solve_lyapunov)(dynamics, noise), expected, rtol=1e-8)


@pytest.mark.parametrize("radius", [1.0, 1.01])
def test_unstable_dynamics_have_no_stationary_covariance(radius):
    assert np.isnan(jax.jit(solve_lyapunov)(radius * np.eye(4), np.eye(4))).all()


@pytest.mark.parametrize("radius", [0.5, 1.0, 1.3])
def test_riccati_equals_scipy(radius):
    rng = np.random.default_rng(1)
    dynamics, noise, readout = random_dynamics(rng, 4, radius), random_covariance(rng, 4), rng.normal(size=(2, 4))
    steady = jax.jit(steady_state)(dynamics, noise, readout)
    expected = scipy.linalg.solve_discrete_are(dynamics.T, readout.T, noise, np.eye(2))
    assert_allclose(steady.predicted, expected, rtol=1e-8)
    gain = expected @ readout.T @ np.linalg.inv(readout @ expected @ readout.T + np.eye(2))
    assert_allclose(steady.gain.weights, gain, rtol=1e-8)


def test_everything_lowers_for_a_gpu():
    def everything(p):
        limits = solve_lyapunov(p["dynamics"][0], p["noise"]), steady_state(p["dynamics"][0], p["noise"], p["loadings"])
        return sequential(p), parallel(p), limits

    assert jax.export.export(jax.jit(everything), platforms=["cuda"])(problem(0)).platforms == ("cuda",)
