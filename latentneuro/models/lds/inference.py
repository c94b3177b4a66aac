"""The E-step of a linear dynamical system: its latents given the data, and the sums that its regressions need."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support.device import chunk_length
from ...data.batch import Batch
from ...kernels import kalman_shared as shared
from ...kernels.filter import Step
from ...kernels.gaussian import Gaussian, System, Transition
from ...kernels.kalman import KalmanPosterior, at_every_step, following, in_every_lane, kalman_filter, kalman_smoother
from ..parameters import Params
from ..readout import Readout
from ..regression import Sums, with_spread


class LDSPosterior(NamedTuple):
    """Under jit, the fields that a caller does not read are never computed."""

    log_normaliser: Float[Array, "time lanes"]
    filtered: Float[Array, "time lanes latent"]
    smoothed: Float[Array, "time lanes latent"]
    spread: shared.Spread
    first: Bool[Array, "time tracks"]  # for the entries of `spread`, as is `seen`
    seen: Bool[Array, "time tracks channel"] | None


def system_of(readout: Readout, params: Params, batch: Batch, factors: tuple[Array, Array] | None = None) -> System:
    """The model and its data as the kernels take them."""
    return _unobserved(params, batch)._replace(observation=readout.evidence(params, batch, factors))


def infer(readout: Readout, params: Params, batch: Batch) -> LDSPosterior:
    """Along time, trials share their covariances. In chunks, each sample has its own."""
    if chunk_length(len(batch.x), params["dynamics"].size * batch.x.shape[1]):
        return as_posterior(*filter_and_smooth(system_of(readout, params, batch), batch), batch)
    # With a lane for every trial, `pack` starts each at step 0.
    tracks = shared.find_tracks(batch.position, batch.seen, aligned=len(batch.weights) <= batch.x.shape[1])
    covariances = shared.shared_covariances(_unobserved(params, batch), params["loadings"], params["noise"], tracks)
    own = tracks.look_up(covariances)
    system = system_of(readout, params, batch, None if batch.seen is None else own.factors)
    steps = shared.filter_means(system, own.gain, batch.first, batch.valid)
    smoothed = shared.smooth_means(steps, own.backward_gain, batch.position)
    spread = shared.summed_spread(covariances, tracks, batch.position, batch.sample_weights)
    return LDSPosterior(steps.log_normaliser, steps.filtered.mT, smoothed.mT, spread, tracks.first, tracks.seen)


def filter_and_smooth(system: System, batch: Batch) -> tuple[Step, KalmanPosterior]:
    """For evidence that may differ at every sample."""
    steps = kalman_filter(system, batch.first, batch.valid)
    return steps, kalman_smoother(system, steps, batch.first, batch.valid)


def as_posterior(steps: Step, smoothed: KalmanPosterior, batch: Batch) -> LDSPosterior:
    weights, continues = batch.sample_weights[:, None, None], following(batch.position > 0)[:, None, None]
    total = weights * smoothed.covariance
    spread = shared.Spread(total, total * continues, weights * following(smoothed.lagged))
    return LDSPosterior(steps.log_normaliser, steps.filtered.mean.mT, smoothed.mean.mT, spread, batch.first, batch.seen)


def _unobserved(params: Params, batch: Batch) -> System:
    initial = Gaussian(params["initial_mean"], params["initial_covariance"])
    transition = Transition(params["dynamics"], jnp.zeros_like(initial.mean), params["dynamics_noise"])
    initial, transition = at_every_step(in_every_lane((initial, transition)))
    if batch.inputs is not None and "input_weights" in params:
        transition = transition._replace(drive=(batch.inputs @ params["input_weights"].T).mT)
    return System(initial, transition, None)  # type: ignore[arg-type]


class Statistics(NamedTuple):
    initial: Sums  # z_1 on 1
    transition: Sums  # z_t on (z_t-1, u_t)
    readout: Any  # x_t on (z_t, 1, u_t)


def statistics_of(readout: Readout, posterior: LDSPosterior, batch: Batch, counts: Any = None) -> Statistics:
    """`counts` are the readout's own statistics, if it is not Gaussian."""
    z, spread, weights = posterior.smoothed, posterior.spread, batch.sample_weights
    inputs = z[..., :0] if batch.inputs is None else batch.inputs
    opening, moving = weights * batch.first, weights * following(batch.position > 0)
    at_start, later = (jnp.einsum("tijg,tg->ij", spread.total, mask) for mask in (posterior.first, ~posterior.first))
    ones, earlier = jnp.ones_like(z[..., :1]), jnp.concatenate([z, following(inputs)], axis=-1)
    initial = Sums(_sum(opening, ones, ones), _sum(opening, z, ones), _sum(opening, z, z) + at_start, opening.sum())
    transition = Sums(
        with_spread(_sum(moving, earlier, earlier), spread.continued.sum((0, 3))),
        with_spread(_sum(moving, following(z), earlier), spread.lagged.sum((0, 3))),
        _sum(weights - opening, z, z) + later,
        moving.sum(),
    )
    if counts is not None:
        return Statistics(initial, transition, counts)
    seen = posterior.seen
    where_seen = at_start + later if seen is None else jnp.einsum("tijg,tgc->ijc", spread.total, seen).T
    return Statistics(initial, transition, readout.statistics(batch, z, where_seen))


def _sum(weights: Array, left: Array, right: Array) -> Array:
    """The weighted sum over samples of an outer product."""
    return jnp.tensordot(left, weights[..., None] * right, ((0, 1), (0, 1)))
