"""The belief about the missing values among an autoregression's lags.

A sample's squared distance is a quadratic *form* in v = [its own missing values, those of each lag, 1], with the same
number of slots for each. Adding forms multiplies densities and a Schur complement sums values out, which makes a Kalman
filter whose size follows the gaps and not the channels. A slot that holds no value is an independent standard normal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .definite import invert

_FLOOR = 30  # units of round-off added to each precision, which a long gap in unstable dynamics would take to zero


class Lags(NamedTuple):
    """A Gaussian over the slots of the lags, and the two parts of the last step's log normaliser."""

    form: Float[Array, "*lanes slot slot"]  # zero at the mean
    log_precision: Float[Array, "*lanes"]  # its log determinant
    distance: Float[Array, "*lanes"]  # of the seen values from their prediction
    widening: Float[Array, "*lanes"]  # what the gaps add to the log determinant of the prediction's covariance


class GapBelief(NamedTuple):
    """A step's evidence is its form."""

    n_slots: int  # of one sample

    def start(self, evidence: Array) -> Lags:
        size = evidence.shape[-1] - self.n_slots
        form = jnp.diag(jnp.arange(size) < size - 1).astype(evidence.dtype)
        zero = jnp.zeros(evidence.shape[:-2], evidence.dtype)
        return Lags(jnp.broadcast_to(form, (*zero.shape, size, size)), zero, zero, zero)

    def predict(self, state: Lags, evidence: Array) -> Lags:
        """The dynamics are part of the evidence."""
        return state

    def update(self, state: Lags, evidence: Array) -> tuple[Lags, Array]:
        size = evidence.shape[-1]
        joint = evidence.at[..., self.n_slots :, self.n_slots :].add(state.form)
        joint *= 1 + _FLOOR * jnp.finfo(joint.dtype).eps * jnp.diag(jnp.arange(size) < size - 1)
        oldest = slice(size - 1 - self.n_slots, size - 1)

        def rest(values: Array) -> Array:
            return jnp.concatenate([values[..., : oldest.start], values[..., -1:]], -1)

        covariance, forgotten = invert(joint[..., oldest, oldest])
        link = rest(joint[..., oldest, :])
        form = rest(rest(joint).mT) - link.mT @ covariance @ link
        covariance, log_precision = invert(form[..., :-1, :-1])
        pull = form[..., :-1, -1]
        explained = (pull[..., None] * covariance * pull[..., None, :]).sum((-2, -1))
        distance, widening = form[..., -1, -1] - explained, forgotten + log_precision - state.log_precision
        form = ((form + form.mT) / 2).at[..., -1, -1].set(explained)
        return Lags(form, log_precision, distance, widening), -(distance + widening) / 2
