"""The autoregressive hidden Markov model (Saravani et al. 2019)."""

import dataclasses
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...data.batch import Batch, Size
from ...data.dataset import Dataset
from ...data.scaling import Scaling
from ...errors import InputError, Notice, check_choice, check_count, check_number, listed
from ...kernels.categorical import PerState
from ..base import Values
from ..chains import Chain, Markov
from ..chains.floored import FlooredMarkov
from ..discrete import Statistics
from ..emissions.autoregressive import Autoregressive, lag
from ..emissions.base import Emission, Rows
from ..emissions.student import TAILS, with_tails, without_tails
from ..markov import MarkovModel
from ..mvar import carried
from ..parameters import Params
from ..settings import LATER
from ..starts.autoregressive import labellings
from .arhmm_left_out import hidden_evidence, hidden_forms, hidden_means, regressions

_SAMPLES_A_WEIGHT = 5
_LANES_IN_A_BLOCK = range(64, 1025)


class ARHMM(MarkovModel):
    """A Markov chain of states, each with its own vector autoregression.

    x_t | z_t = k ~ N(sum over lags of coefficients[k, lag] x_(t-1-lag) + biases[k], covariances[k]), where
    `coefficients` is `(state, lag, target, source)`.

    Every seen value has a density. The first samples of a trial, and those after a gap in all channels, have no past:
    they follow N(presample_mean, presample_covariance) in every state. A single channel with a gap among its lags is
    skipped by the regression: its past counts as its mean, and its present is scored by its own mean and variance.

    Args:
        n_states: The number of states.
        n_lags: How many earlier samples predict the next.
        presample: How many samples at the start of a trial are not regressed; `n_lags` by default. To compare numbers
            of lags on equal terms, give every model the largest.
        min_self_transition: A floor under the probability that a state follows itself. Saravani's eq. 4 is
            u / (1 + u), so the paper's u = 0.5 is 1/3.
        tails: "gaussian", or "student" for a multivariate t with learned `degrees` in each state, which outliers
            hardly move.

    Keyword options of `MarkovModel` (such as `stickiness` and `allowed`) and of `Model` (`prior`, `start`, `frozen`).
    """

    n_lags: int = eqx.field(static=True)
    presample: int | None = eqx.field(default=None, static=True, kw_only=True)
    min_self_transition: float = eqx.field(default=0.0, static=True, kw_only=True)
    tails: str = eqx.field(default="gaussian", static=True, kw_only=True, metadata=LATER)

    paddable: ClassVar[tuple[str, ...]] = ("n_states",)

    def __check_init__(self) -> None:
        check_count("n_lags", self.n_lags)
        check_choice("tails", self.tails, TAILS)
        if self.presample is not None:
            check_count("presample", self.presample, self.n_lags)
        check_number("min_self_transition", self.min_self_transition, least=0, most=1 - 1e-6)
        if self.two_stage:
            raise InputError("An ARHMM has no two_stage fit: single samples say too little about their dynamics.")
        if "biases" in self.start and "coefficients" not in self.start:
            raise InputError("start needs 'coefficients' beside 'biases', which mean nothing without them.")
        if "biases" in self.frozen and "coefficients" not in self.frozen:
            raise InputError("'biases' can be frozen only together with 'coefficients'. Freeze both, or neither.")

    @property
    def emission(self) -> Emission:
        presample = self.presample or self.n_lags
        gaussian = Autoregressive(self.n_states, self.n_lags, presample, prior=self.prior, frozen=self.frozen)
        return with_tails(gaussian, self.tails)

    @property
    def _gaussian(self) -> Autoregressive:
        return without_tails(self.emission)

    @property
    def chain(self) -> Chain:
        chain = super().chain
        if not self.min_self_transition:
            return chain
        if type(chain) is not Markov or not all(row[state] for state, row in enumerate(chain.allowed or ())):
            raise InputError(
                "min_self_transition needs a plain Markov chain in which every state may follow itself. Use "
                "stickiness instead."
            )
        return FlooredMarkov(**vars(chain), floor=self.min_self_transition)

    @property
    def context(self) -> int:
        return self.n_lags

    def values_per_sample(self, size: Size) -> float:
        left_out = self.n_states * (4 * size.n_channels + 2 * (self.n_lags + 2) ** 2)
        return super().values_per_sample(size) + (self.n_lags + 1) * size.n_channels + left_out

    def prepare(self, batch: Batch) -> Batch:
        return dataclasses.replace(batch, derived=lag(batch, self.n_lags, self._gaussian.presample))

    def starting_points(self, data: Dataset, rng: np.random.Generator, count: int) -> list[Values]:
        excerpt = data.excerpt(rng, max(6000, 10 * self.n_states * self.n_lags * data.size.n_channels))
        found = labellings(data, excerpt, self.n_states, self.n_lags, rng, count)
        return [self.start_from(excerpt, labels, data.size, rng) for labels in found]

    def log_evidence(self, params: Params, batch: Batch) -> PerState:
        if self.tails != "gaussian" or (steps := _time_steps(batch)) is None:
            return super().log_evidence(params, batch)
        cache = self._gaussian.precompute(params)
        evidence = jax.lax.map(lambda rows: self._gaussian.log_density_across(cache, rows), steps)
        return jnp.where(batch.valid[:, None], evidence, 0)

    def emission_statistics(self, params: Params, batch: Batch, shares: PerState) -> PyTree:
        if self.tails != "gaussian" or (steps := _time_steps(batch)) is None:
            return super().emission_statistics(params, batch, shares)
        term = partial(self._gaussian.statistics_across, self._gaussian.precompute(params))
        shapes = jax.eval_shape(term, *jax.tree.map(lambda leaf: leaf[0], (steps, shares)))

        def add(sums: PyTree, step: tuple) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, sums, term(*step)), None

        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), (steps, shares))[0]

    def tidy(self, params: Values, statistics: Statistics, size: Size) -> tuple[Values, list[Notice]]:
        tidied, notes = super().tidy(params, statistics, size)
        occupancy = np.asarray(statistics.usage.occupancy)[self.state_order(statistics.usage)]
        n_weights = self.n_lags * size.n_channels + 1
        scarce = np.flatnonzero(occupancy < _SAMPLES_A_WEIGHT * n_weights)
        if scarce.size and "coefficients" not in self.frozen:
            text = (
                f"State {listed(scarce, 20)} has under {_SAMPLES_A_WEIGHT} samples for each of a channel's {n_weights} "
                "regression weights, so its coefficients are unreliable. Try fewer states, lags or channels."
            )
            notes.append(Notice(text, "scarce_state"))
        return tidied, notes

    def predict_left_out(self, params: Params, batch: Batch, leak: bool) -> Array:
        """Each channel's whole course from the other channels' alone: neither its past nor its present is used."""
        log_evidence, first, valid = self.log_evidence(params, batch), batch.first, batch.valid
        parts = regressions(self._gaussian, params, batch)

        def predict(channel: Array) -> Array:
            forms = hidden_forms(parts, batch, channel, self._gaussian.presample)
            evidence = log_evidence if leak else hidden_evidence(forms, first, valid)
            return hidden_means(forms, self.best_path(params, batch, evidence), first, valid)

        return jnp.moveaxis(jax.lax.map(predict, jnp.arange(batch.x.shape[-1])), 0, -1)

    def to_user(self, params: Values, scaling: Scaling, size: Size) -> Values:
        values = super().to_user(params, scaling, size)
        if "biases" in values:
            values["biases"] = values["biases"] - carried(values["coefficients"], scaling.offset)
        return values

    def to_standard(self, params: Values, scaling: Scaling, size: Size) -> Values:
        if "biases" in params:
            params = params | {"biases": params["biases"] + carried(params["coefficients"], scaling.offset)}
        return super().to_standard(params, scaling, size)


def _time_steps(batch: Batch) -> Rows | None:
    """The batch as one block of rows for each time, if that suits it. On a CPU it spares the filter two transposes."""
    if batch.seen is None and batch.x.shape[1] in _LANES_IN_A_BLOCK and jax.default_backend() == "cpu":
        return Rows(batch.x, None, batch.derived, 0)
    return None
