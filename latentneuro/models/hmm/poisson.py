"""The hidden Markov model of spike counts."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax.scipy.special import gammaln

from ...data.batch import Batch
from ...data.chunks import pieces
from ...data.trials import Trials
from ...errors import InputError, check_number
from ..emissions.base import Emission
from ..emissions.poisson import Poisson
from ..markov import MarkovModel


class PoissonHMM(MarkovModel):
    """A Markov chain of firing rates: in state k, channel j's count is Poisson with mean `rates[k, j]` in each bin.

    Args:
        n_states: The number of states.
        prior_spikes: Each rate has the gamma prior that this many spikes ...
        prior_samples: ... in this many bins would give. It keeps the rate of a silent unit above zero.

    Keyword options: see `MarkovModel` and `Model`.
    """

    prior_spikes: float = eqx.field(default=0.5, kw_only=True)
    prior_samples: float = eqx.field(default=0.1, kw_only=True)

    paddable: ClassVar[tuple[str, ...]] = ("n_states",)

    def __check_init__(self) -> None:
        check_number("prior_spikes", self.prior_spikes, above=0)
        check_number("prior_samples", self.prior_samples, above=0)

    @property
    def emission(self) -> Emission:
        return Poisson(self.n_states, self.prior_spikes, self.prior_samples, prior=self.prior, frozen=self.frozen)

    @property
    def counts(self) -> bool:
        return True

    def check(self, trials: Trials) -> None:
        super().check(trials)
        for index, array in enumerate(trials.arrays):
            for start, piece in pieces(array):
                if (wrong := (piece < 0) | (piece > np.floor(piece))).any():
                    sample, channel = np.argwhere(wrong)[0]
                    value = float(piece[sample, channel])
                    fault = "negative" if value < 0 else "fractional"
                    raise InputError(
                        f"Trial {index}, channel {trials.channels[channel]!r} is {fault} "
                        f"at sample {start + sample} ({value}), but a PoissonHMM takes counts. Bin spikes without a "
                        "square root, smoothing or scaling, or use a Gaussian model."
                    )

    def prepare(self, batch: Batch) -> Batch:
        return dataclasses.replace(batch, derived=gammaln(batch.x + 1).sum(-1))
