"""The checks. Each raises `AssertionError` if it fails, and `Unsupported` if it does not apply to the model."""

import dataclasses
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from .._support.device import ACCELERATOR, acting_as, scanning
from .._support.memory import limited_to
from ..data.scaling import Scaling
from ..data.trials import Trials, stretches
from ..errors import ABOUT_EM, InputError
from ..inference.bayes.nuts import NUTS
from ..inference.bayes.svi import SVI
from ..inference.bayes.target import Target, constrain, potential_and_gradient, unconstrain
from ..inference.em.engine import EM
from ..inference.em.loop import begin, run_em
from ..inference.fitting import Engine, fit
from ..inference.problem import Problem, bytes_needed
from ..inference.result import Fit
from ..io.saved import load
from ..models.base import Model, Unsupported
from ..models.parameters import Prior
from ..precision import computing_in

BRIEF = EM(restarts=2, max_iter=15, tol=0)
_N_TRIALS = 8
_N_TIMES = 30
_N_DRAWS = 4000
_N_FORECASTS = 400
CHECKS: dict[str, Callable[["Suite"], None]] = {}


def excerpt(trials: Trials) -> Trials:
    """Up to eight evenly spaced stretches of the data."""
    places = [(index, start) for index, length in enumerate(trials.lengths) for start in range(0, length, _N_TIMES)]
    chosen = [places[at] for at in np.unique(np.linspace(0, len(places) - 1, _N_TRIALS).astype(int))]
    return stretches(trials, [(index, slice(start, start + _N_TIMES)) for index, start in chosen])


@dataclasses.dataclass
class Suite:
    """A model and some data, with the brief fit that most checks start from."""

    model: Model
    trials: Trials

    @cached_property
    def fit(self) -> Fit:
        return self.fitted()

    def fitted(
        self, trials: Trials | None = None, model: Model | None = None, method: Engine = BRIEF, seed: int = 0
    ) -> Fit:
        return fit(model or self.model, trials or self.trials, method, seed, progress=False)

    def needs_likelihood(self) -> None:
        if self.model.likelihood == "none":
            raise Unsupported("The model has no likelihood.")


def scores(fit: Fit, trials: Trials) -> np.ndarray:
    """The log-likelihood, or for a model without one, something else that depends on every parameter."""
    if fit.model.likelihood == "none":
        return np.array([prediction.sum() for prediction in fit.predict_left_out(trials)])
    return fit.log_likelihood(trials)


def assert_sound(fit: Fit, trials: Trials) -> None:
    _require(not (stopped := [note for note in fit.warnings if note.kind in ABOUT_EM[:2]]), f"{stopped}")
    _require(np.isfinite(scores(fit, trials)).all(), "A score is not finite.")
    climbs = (np.diff(fit.history) >= -1e-8 * (1 + np.abs(fit.history[1:]))).all()
    _require(climbs or not fit.model.monotone, "The objective falls.")
    for name, kind in fit.model.parameters(fit._setup.whole.size).items():
        value = fit.params[name]
        _require(value.shape == kind.shape, f"{name} has shape {value.shape}, but is declared as {kind.shape}.")
        _require(np.isfinite(value).all(), f"{name} is not finite.")
        _require(kind.problem(value) is None, f"{name} must {kind.problem(value)}.")


@contextmanager
def counting_compilations() -> Iterator[list[str]]:
    """Yield a list that gains an entry whenever JAX lowers a new program, even one that a disk cache then supplies."""
    seen: list[str] = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(str(details.get("fun_name")))

    jax.monitoring.register_event_duration_secs_listener(listen)  # type: ignore[arg-type]
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)  # type: ignore[arg-type]


def _check(function: Callable[..., None]) -> Callable[..., None]:
    CHECKS[function.__name__] = function
    return function


@_check
def em(suite: Suite) -> None:
    """EM climbs, and ends at finite parameters that suit their declarations."""
    assert_sound(suite.fit, suite.trials)


@_check
def units(suite: Suite) -> None:
    """The data's units change no state and no prediction, and the log-likelihood only by the Jacobian."""
    fit, trials, scaling = suite.fit, suite.trials, suite.fit._setup.scaling
    if (embedding := fit._setup.embedding) is not None:
        scaling = Scaling(embedding.offset, embedding.scale)
    if (scaling.scale == 1).all():
        raise Unsupported("The model takes the data as they are given.")
    seen = np.array([(~np.isnan(x)).sum(0) for x in trials.arrays])
    changes: list[Any] = [(1e-6, 0), (1e6, 0), (np.resize([1e-6, 1, 1e3, 1e6], trials.n_channels), 0)]
    for scale, offset in changes + [(1, 1e4 * scaling.scale)] * bool(scaling.offset.any()):
        changed = trials.replace(data=[x * scale + offset for x in trials.arrays])
        other = suite.fitted(changed)
        if suite.model.has("states"):
            assert_equal(other.states(changed), fit.states(trials))
        if suite.model.likelihood != "none":
            jacobian = -seen @ np.log(scale * np.ones(trials.n_channels)) * (embedding is None)
            assert_allclose(other.log_likelihood(changed) - jacobian, fit.log_likelihood(trials), rtol=1e-6)
        with suppress(Unsupported):
            predictions = (np.concatenate(other.predict_left_out(changed)) - offset) / scale
            assert_allclose(
                predictions / scaling.scale, np.concatenate(fit.predict_left_out(trials)) / scaling.scale, atol=1e-6
            )


@_check
def unequal_trials(suite: Suite) -> None:
    """Trials of any lengths, with gaps, score as they do alone or in another order."""
    lengths = (30, 1, 9, 30, 9, 9, 1)
    whole = stretches(
        suite.trials, [(index % len(suite.trials), slice(length)) for index, length in enumerate(lengths)]
    )
    data = [np.array(x, float) for x in whole.arrays]
    data[0][10:11] = np.nan
    trials = whole.replace(data=[x.copy() for x in data])
    data[0][3:6, 1 % trials.n_channels] = data[2][:, -1] = data[3][0, :2] = np.nan
    if _accepts(suite.model, gappy := whole.replace(data=data)):
        trials = gappy
    fit = suite.fitted(trials)
    assert_sound(fit, trials)
    # The same values in another order are packed into other lanes, beside other neighbours.
    order = np.arange(len(trials))[::-1]
    assert_allclose(scores(fit, trials[order]), scores(fit, trials)[order], rtol=1e-8)
    assert_allclose(scores(fit, trials[2]), scores(fit, trials)[2], rtol=1e-8)
    with suppress(Unsupported):
        _require(
            np.isfinite(np.concatenate(fit.predict_left_out(trials))).all(), "A left-out prediction is not finite."
        )


@_check
def density(suite: Suite) -> None:
    """The density of one channel, with the others missing, integrates to the share of simulated values in a range."""
    suite.needs_likelihood()
    fit, inputs = suite.fit, suite.trials.inputs

    def first_inputs(count: int) -> np.ndarray | None:
        return None if inputs is None else np.tile(inputs[0][:1], (count, 1, 1))

    drawn = np.array(fit.sample(_N_DRAWS, 1, inputs=first_inputs(_N_DRAWS)).arrays)[:, 0, 0]
    if fit._setup.standard_model.counts:
        grid = np.unique(drawn)
        widths, share = np.ones(len(grid)), 1.0
    else:
        edges = np.quantile(drawn, np.linspace(0.1, 0.9, 41))
        nodes, weights = np.polynomial.legendre.leggauss(10)
        halves = np.diff(edges)[:, None] / 2
        grid, widths, share = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel(), 0.8
    x = np.full((len(grid), 1, suite.trials.n_channels), np.nan)
    x[:, 0, 0] = grid
    if not _accepts(suite.model, alone := Trials(x, inputs=first_inputs(len(grid)))):
        raise Unsupported("The model has no density for one channel alone.")
    integral = widths @ np.exp(fit.log_likelihood(alone))
    # Five standard errors of the share.
    _require(abs(integral - share) < 0.032, f"The density gives {integral:.3g} where the simulation gives {share:.3g}.")


@_check
def gradient(suite: Suite) -> None:
    """The priors' sample sites give the parameters back, and the posterior's gradient equals finite differences."""
    suite.needs_likelihood()
    problem, params = Problem.of(suite.model, suite.trials), suite.fit._float64()
    with computing_in():
        target = Target(problem.model, problem.batch(), {})
        position = np.asarray(unconstrain(problem.model, params, problem.setup.size))
        for name, value in constrain(problem.model, position, problem.setup.size).items():
            assert_allclose(value, params[name], rtol=1e-6, atol=1e-8, err_msg=name)
        # At the optimum the slope is zero, whether or not it is computed rightly.
        shift, direction = np.random.default_rng(0).normal(size=(2, len(position))) * (np.abs(position) + 1e-9)
        position = position + 0.01 * shift
        ahead, behind = (potential_and_gradient(target, position + step * direction)[0] for step in (1e-6, -1e-6))
        slope = potential_and_gradient(target, position)[1]
        _require(np.isfinite(slope).all(), "The gradient is not finite.")
        round_off = 5 * np.finfo(float).eps * abs(ahead) / 1e-6
        tolerance = 1e-5 * float(abs(slope) @ abs(direction)) + float(round_off)
        assert_allclose(slope @ direction, (ahead - behind) / 2e-6, atol=tolerance)


@_check
def left_out(suite: Suite) -> None:
    """No value of a channel, present or past, reaches that channel's prediction from the others."""
    trials = suite.trials
    before = np.concatenate(suite.fit.predict_left_out(trials))[:, -1]
    changed = trials.replace(data=[np.column_stack([x[:, :-1], _shuffled(x[:, -1])]) for x in trials.arrays])
    after = np.concatenate(suite.fit.predict_left_out(changed))[:, -1]
    assert_allclose(after, before, atol=1e-6 * np.nanstd(np.concatenate(trials.arrays)[:, -1]))


@_check
def online(suite: Suite) -> None:
    """One sample at a time gives what `causal=True` gives."""
    fit, trial = suite.fit, suite.trials[0]
    stream = fit.online()
    inputs = [None] * trial.lengths[0] if trial.inputs is None else trial.inputs[0]
    steps = [stream.step(sample, known) for sample, known in zip(trial.arrays[0], inputs, strict=True)]
    causal = fit.state_probabilities if suite.model.has("state_probabilities") else fit.latents
    assert_allclose(steps, causal(trial, causal=True)[0], atol=1e-7)


@_check
def forecast(suite: Suite) -> None:
    """On simulated trials, a forecast's quartiles hold their share, and the last sample says nothing of its error."""
    if not suite.model.has("simulate_ahead"):
        suite.model._lacks("way to forecast")
    fit, inputs, lengths = suite.fit, None, np.resize([1, 2, 5, 6], _N_FORECASTS)
    if suite.trials.inputs is not None and fit.model.uses_inputs(fit._setup.size):
        inputs = np.random.default_rng(0).choice(np.concatenate(suite.trials.inputs), (_N_FORECASTS, 8))
    whole = fit.sample(_N_FORECASTS, 8, inputs=inputs)
    x, ahead = np.array(whole.arrays), (np.arange(_N_FORECASTS)[:, None], lengths[:, None] + np.arange(2))
    past = stretches(whole, [(index, slice(length)) for index, length in enumerate(lengths)])
    found = fit.forecast(past, 2, level=0.5, inputs=None if inputs is None else inputs[ahead], n_draws=100)
    # Five standard errors of a quarter. A count may equal a quartile, and then belongs to either side.
    slack = 5 * np.sqrt(3 / 16 / _N_FORECASTS)
    errors = fit._setup.standard_model.residuals(x[ahead], found.mean)
    for side, beyond in (("below", found.lower - found.mean - errors), ("above", errors - (found.upper - found.mean))):
        most, least = (beyond > 1e-9 * np.abs(errors)).mean(0).max(), (beyond >= -1e-9 * np.abs(errors)).mean(0).min()
        _require(most < 0.25 + slack and least > 0.25 - slack, f"{least:.0%} to {most:.0%} lie {side} the quartiles.")
    last = x[ahead[0], lengths[:, None] - 1]
    products = errors * (last - np.median(last, axis=0))
    linked = np.abs(products.sum(0)) > 5 * np.sqrt(np.square(products).sum(0))
    _require(not linked.any(), "The error of the mean follows the last sample, so the past is not used rightly.")


@_check
def frozen(suite: Suite, name: str | None = None) -> None:
    """A frozen parameter comes back unchanged."""
    other = suite.fitted(_rolled(suite.trials, 7), seed=1).params
    name = name or list(other)[-1]
    names = {*suite.model.frozen, name}
    model = dataclasses.replace(suite.model, start=suite.model.start | {name: other[name]}, frozen=tuple(names))
    fit = suite.fitted(model=model)
    assert_sound(fit, suite.trials)
    assert_array_equal(fit.params[name], other[name])
    in_use = fit._setup.to_user(fit._standard)[name]
    assert_allclose(in_use, other[name], rtol=1e-9, atol=1e-12 * np.abs(other[name]).max())


@_check
def repeatable(suite: Suite) -> None:
    """The same seed, and a saved copy, give the same result."""
    fit = suite.fitted(seed=3)
    for other in (suite.fitted(seed=3), _reopened(fit)):
        assert_equal(repr(other), repr(fit))
        assert_equal(other.params, fit.params)
        assert_array_equal(scores(other, suite.trials), scores(fit, suite.trials))


@_check
def compiles_once(suite: Suite) -> None:
    """More fits of one shape compile nothing, whatever their data, seed, prior and stopping rule."""
    assert_sound(suite.fit, suite.trials)
    with counting_compilations() as seen:
        for seed in range(1, 4):
            model = dataclasses.replace(suite.model, prior=Prior(mean_scale=1.0 + seed))
            suite.fitted(_rolled(suite.trials, seed), model, EM(restarts=2, max_iter=3 + seed, tol=10.0**-seed), seed)
    _require(not seen, f"These were compiled again: {sorted(set(seen))}.")


@_check
def chunks(suite: Suite) -> None:
    """Data past the memory limit, taken a few trials at a time, give the fit of data held whole."""
    if suite.model.first_stage() is not suite.model:
        raise Unsupported("A two-stage fit is refused past the limit.")
    trials, brief = suite.trials, EM(restarts=2, max_iter=6, tol=0)
    n_samples = 3 * int(trials.lengths.max()) + 1
    # A model may need more for one trial than its size suggests. It then gets more, and copies of the trials.
    for _ in range(10):
        with limited_to(limit := bytes_needed(suite.model, suite.model.size_on(trials), n_samples)):
            if _accepts(suite.model, trials):
                break
        n_samples *= 2
    trials = trials[np.tile(np.arange(len(trials)), -(-2 * n_samples // trials.lengths.sum()))]
    whole = suite.fitted(trials, method=brief)
    with limited_to(limit):
        chunked = suite.fitted(trials, method=brief)
        found = scores(chunked, trials)
    # Round-off can end a climb by gradient one step sooner or later.
    tolerance = 1e-5 if suite.model.gradient_parameters(whole._setup.size) else 1e-9
    assert_allclose(chunked.history, whole.history, rtol=tolerance)
    assert_allclose(found, scores(whole, trials), rtol=100 * tolerance)


@_check
def gpu(suite: Suite, precision: str = "float32", scan: str = "parallel") -> None:
    """An accelerator's EM, predictions and gradient export for CUDA, never call the host, and keep their precision."""
    problem = Problem.of(suite.model, suite.trials)
    with computing_in(precision):
        model, batch = problem.model.first_stage(), problem.batch()
        run = begin(model, model.starting_points(problem.data, np.random.default_rng(0), 1)[0] | model.start, batch)

        def everything() -> list[Any]:
            found = [run_em.__wrapped__(model, run, batch, 1.0, 2, 0.0)]  # type: ignore[attr-defined]
            with suppress(Unsupported):
                found.append(model.predict_left_out(run.params, batch, False))
            with suppress(Unsupported):
                inputs = None if batch.inputs is None else jnp.ones((2, len(batch.weights), batch.size.n_inputs))
                found.append(model.simulate_ahead(run.params, batch, jax.random.key(0), inputs, 2, 3))
            if model.likelihood != "none":
                found.append(jax.grad(lambda params: model.log_likelihood(params, batch).sum())(run.params))
            return jax.tree.leaves(found)

        with acting_as(ACCELERATOR), scanning(scan):
            exported = jax.export.export(jax.jit(everything), platforms=["cuda"])()
    calls = re.findall(
        r"custom_call @(\w*(?:callback|lapack)\w*)|stablehlo\.(infeed|outfeed|send|recv)", exported.mlir_module()
    )
    _require(not calls, f"The program goes back to the host: {sorted(set(map(''.join, calls)))}.")
    assert_equal({out.dtype.name for out in exported.out_avals if out.dtype.kind == "f"}, {precision})


@_check
def svi(suite: Suite) -> None:
    """SVI's draws vary, fit about as well as EM's point, and keep their likelihood when aligned and saved."""
    _draws(suite, SVI(steps=100, draws=20, restarts=1))


@_check
def nuts(suite: Suite) -> None:
    """NUTS's draws vary, fit about as well as EM's point, and keep their likelihood when aligned and saved."""
    _draws(suite, NUTS(chains=2, warmup=30, draws=10, max_depth=5, restarts=1))


def _draws(suite: Suite, engine: Engine) -> None:
    suite.needs_likelihood()
    trials = suite.trials
    posterior: Any = suite.fitted(method=engine)
    loaded: Any = _reopened(posterior)
    found = posterior.log_likelihood(trials)
    _require(all(np.isfinite(value).all() for value in (found, *posterior.params.values())), "A value is not finite.")
    assert_equal((loaded.draws, loaded.params, loaded.method), (posterior.draws, posterior.params, posterior.method))
    assert_array_equal(loaded.log_likelihood(trials), found)
    free = [draws for name, draws in posterior.draws.items() if name not in suite.model.frozen and draws[0, 0].size > 1]
    _require(all(np.ptp(draws, axis=1).any() for draws in free), "The draws of a parameter never move.")
    point = suite.fitted(method=EM(restarts=1, max_iter=30))
    _require(found.sum() > point.log_likelihood(trials).sum() - point.n_parameters, "The draws fit far worse than EM.")
    # These were recorded before the draws were aligned.
    pointwise = loaded._pointwise.reshape(-1, len(trials))
    assert_allclose(np.logaddexp.reduce(pointwise) - np.log(len(pointwise)), found, rtol=1e-6)


def _require(condition: Any, finding: str) -> None:
    if not condition:
        raise AssertionError(finding)


def _accepts(model: Model, trials: Trials) -> bool:
    try:
        model.check(trials)
    except InputError:
        return False
    return True


def _reopened(fit: Fit) -> Fit:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.npz")
        return load(path, fit.model)


def _rolled(trials: Trials, shift: int) -> Trials:
    """Other data of the same shape and kind."""
    return trials.replace(data=[np.roll(x, shift, axis=0) for x in trials.arrays])


def _shuffled(values: np.ndarray) -> np.ndarray:
    """The same values, which the model therefore allows, at other times. Gaps stay where they are."""
    moved, seen = np.array(values, float), ~np.isnan(values)
    moved[seen] = np.random.default_rng(0).permutation(moved[seen])
    return moved
