"""An autoregression with one channel hidden, past and present alike.

A sample's log density is quadratic in the hidden channel's newest `n_lags + 1` values. A *form* F stands for the
function exp(-v' F v / 2) of v = [newest value, ..., oldest value, 1], up to a factor that all states share. Adding
forms multiplies densities and a Schur complement sums a value out, which makes a Kalman filter whose steps do not grow
with the number of channels.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...data.batch import Batch
from ...kernels.categorical import Flags, PerState, is_last
from ...kernels.definite import invert
from ...kernels.filter import forward_filter
from ..emissions.autoregressive import Autoregressive
from ..emissions.base import Rows
from ..emissions.residuals import Dense, complete
from ..parameters import Params

Forms = Float[Array, "time lanes state value value"]


class _Recent(NamedTuple):
    """The belief about the hidden channel's last `n_lags` values."""

    form: Array
    mean: Array  # as a column
    recall: Array  # the row that gives the value before these from [these, 1]


class _HiddenChannel(NamedTuple):
    n_lags: int

    def start(self, evidence: Array) -> _Recent:
        # A trial opens with presamples, which ignore their past, so any proper belief will do.
        form = jnp.diag(jnp.arange(self.n_lags + 1) < self.n_lags).astype(evidence.dtype)
        return _Recent(form, form[:-1, -1:], form[-1:])

    def predict(self, state: _Recent, evidence: Array) -> _Recent:
        """The dynamics are part of the evidence."""
        return state

    def update(self, state: _Recent, evidence: Array) -> tuple[_Recent, Array]:
        oldest, joint = self.n_lags, evidence.at[..., 1:, 1:].add(state.form)
        pivot, joint = joint[..., oldest, oldest], jnp.delete(joint, oldest, -1)
        link = joint[..., oldest, None, :]
        recall = -link / pivot[..., None, None]
        form = jnp.delete(joint, oldest, -2) + link.mT * recall
        covariance, log_determinant = invert(form[..., :-1, :-1])
        mean = -(covariance * form[..., -1:, :-1]).sum(-1, keepdims=True)
        deviance = form[..., -1, -1] + (mean * form[..., :-1, -1:]).sum((-2, -1)) + log_determinant
        return _Recent(form.at[..., -1, -1].add(-deviance), mean, recall), -(deviance + jnp.log(pivot)) / 2


class Regression(NamedTuple):
    """What all hidden channels share of one of the emission's two parts: the states' regressions, or the presample."""

    covariances: Float[Array, "state channel channel"]
    dense: Dense
    slopes: Float[Array, "state value channel channel"]  # of the residual, by each channel's newest values
    residual: Float[Array, "rows state channel"]
    pull: Float[Array, "rows state channel"]  # the precision times the residual
    rows: Rows

    @classmethod
    def of(cls, covariances: Array, coefficients: Array, residual: Array, rows: Rows) -> "Regression":
        dense, present = Dense.of(covariances), jnp.eye(residual.shape[-1], dtype=residual.dtype)
        slopes = jnp.concatenate([jnp.broadcast_to(present, coefficients[:, :1].shape), -coefficients], 1)
        return cls(covariances, dense, slopes, residual, jnp.einsum("kij,nkj->nki", dense.precision, residual), rows)

    def forms(self, channel: Array, recorded: Float[Array, "rows value"]) -> Float[Array, "rows state value value"]:
        """Each row's form, once the channel's `recorded` values are taken back out of the residual."""
        slopes = self.slopes[..., channel]
        pulls = slopes @ self.dense.precision
        residual = self.residual - jnp.einsum("nv,kvi->nki", recorded, slopes)
        pull = self.pull - jnp.einsum("nv,kvi->nki", recorded, pulls)
        edge = jnp.einsum("kvi,nki->nkv", slopes, pull)
        square = jnp.broadcast_to(slopes @ pulls.mT, (*edge.shape, edge.shape[-1]))
        form = jnp.block([[square, edge[..., None]], [edge[:, :, None], (residual * pull).sum(-1)[..., None, None]]])
        if self.rows.seen is None:
            return form.at[..., -1, -1].add(self.dense.log_determinant)
        seen = self.rows.seen.at[:, channel].set(True)
        _, gaps, covariance, log_determinant = complete(
            self.dense, residual, Rows(self.rows.x, seen, None, self.rows.most_missing)
        )
        links = jnp.concatenate(
            [jnp.moveaxis(pulls[..., gaps], 2, 0), jnp.take_along_axis(pull, gaps[:, None], 2)[:, :, None]], 2
        )
        form = (form - links @ covariance @ links.mT).at[..., -1, -1].add(log_determinant)
        # `complete` bounds the gaps of partly seen rows only. Where nothing else is seen, the channel runs alone.
        own = jnp.concatenate([jnp.broadcast_to(slopes[..., channel], edge.shape), residual[..., channel, None]], -1)
        variance = self.covariances[:, channel, channel]
        alone = (own[..., None] * own[:, :, None] / variance[:, None, None]).at[..., -1, -1].add(jnp.log(variance))
        return jnp.where((seen.sum(1) == 1)[:, None, None, None], alone, form)


def regressions(emission: Autoregressive, params: Params, batch: Batch) -> tuple[Regression, Regression]:
    """The states' regressions and the presample's, on every sample."""
    rows, coefficients = Rows.of(batch), params["coefficients"]
    regressed, (design, has_past) = rows, rows.derived
    if rows.seen is not None:
        # Another channel is used only where its lags are seen too, and otherwise its past counts as its mean.
        n_lags, n_channels = emission.n_lags, rows.x.shape[1]
        design = design.at[:, : n_lags * n_channels].multiply(jnp.tile(has_past, n_lags))
        rows = eqx.tree_at(lambda each: each.derived.design, rows, design)
        regressed = Rows(rows.x, rows.seen & has_past, None, min((n_lags + 1) * rows.most_missing, n_channels - 1))
    residual = jnp.einsum("kid,nd->nki", emission.precompute(params).to_residual, design)
    centred = (rows.x - params["presample_mean"])[:, None]
    return (
        Regression.of(params["covariances"], coefficients, residual, regressed),
        Regression.of(params["presample_covariance"][None], 0 * coefficients[:1], centred, rows),
    )


def hidden_forms(parts: tuple[Regression, Regression], batch: Batch, channel: Array, presample: int) -> Forms:
    """The form of each sample in each state, with `channel` hidden."""
    n_channels, (design, has_past) = batch.x.shape[-1], parts[1].rows.derived
    past = design[:, : -n_channels - 1].reshape(len(design), -1, n_channels)[..., channel]
    recorded = jnp.column_stack([parts[1].rows.x[:, channel], past])
    regressed: Bool[Array, " rows"] = batch.position.ravel() >= presample
    if n_channels > 1:
        regressed &= (has_past & (jnp.arange(n_channels) != channel)).any(1)
    own, without_past = (part.forms(channel, recorded) for part in parts)
    forms = jnp.where(regressed[:, None, None, None], own, without_past)
    return forms.reshape(*batch.position.shape, *forms.shape[1:])


def hidden_evidence(forms: Forms, first: Flags, valid: Flags) -> Float[Array, "time state lanes"]:
    """log p(the other channels now | their past, state), from one filter for each state as if it had always held."""
    restart = (first | ~valid)[..., None, None, None]
    belief = _HiddenChannel(forms.shape[-1] - 2)
    return forward_filter(belief, forms, restart, keep=lambda step: step.log_normaliser)[1].mT


def hidden_means(forms: Forms, shares: PerState, first: Flags, valid: Flags) -> Float[Array, "time lanes"]:
    """The hidden channel's mean given all the other channels, under each sample's log density averaged over states.

    That is exact along one path of states, and the mean-field estimate where they are uncertain.
    """
    along = (forms * jnp.where(valid[:, None], shares, 1).mT[..., None, None]).sum(2)
    belief = _HiddenChannel(forms.shape[-1] - 2)
    kept = forward_filter(belief, along, (first | ~valid)[..., None, None], keep=lambda step: step.filtered[1:])[1]

    def recede(recent: Array, now: tuple) -> tuple[Array, Array]:
        filtered, recall, last = now
        recent = jnp.where(last[:, None], filtered[..., 0], recent)
        before = (recall[:, 0, :-1] * recent).sum(-1) + recall[:, 0, -1]
        return jnp.column_stack([recent[:, 1:], before]), recent[:, 0]

    return jax.lax.scan(recede, kept[0][-1, ..., 0], (*kept, is_last(first, valid)), reverse=True)[1]
