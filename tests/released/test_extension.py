"""A model written as the manual of 0.1.0 showed, with its imports."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import latentneuro as ln
from latentneuro.models.emissions.base import Emission
from latentneuro.models.markov import MarkovModel
from latentneuro.models.parameters import Variance


@dataclass(frozen=True)
class Exponential(Emission):
    """x | k ~ Exponential(mean = scales[k]). The gamma prior on its inverse is that of a variance."""

    def parameters(self, size):
        axes = {"state": self.n_states, "channel": size.n_channels}
        return {"scales": Variance(axes, self.prior, units={"channel": 1})}

    def left_out(self, cache, rows):
        log_density = -rows.x[:, None] / cache["scales"] - jnp.log(cache["scales"])
        return jnp.broadcast_to(cache["scales"], log_density.shape), log_density * rows.mask[:, None]

    def log_density(self, cache, rows):
        return self.left_out(cache, rows)[1].sum(-1)

    def statistics(self, cache, rows, weights):
        return weights.T @ rows.x, weights.T @ rows.mask

    def maximise(self, params, statistics, size, cycle):
        total, count = statistics  # an exponential value weighs as much as two squared residuals
        return {"scales": self.parameters(size)["scales"].mode(2 * total, 2 * count)}

    def sample(self, params, key, states):
        scales = params["scales"][states]
        return scales * jax.random.exponential(key, scales.shape, scales.dtype)

    def start(self, excerpt, labels, rng):
        members = labels == np.arange(self.n_states)[:, None]
        return {"scales": (members @ excerpt.x + 1) / (members.sum(1, keepdims=True) + 1)}


class ExponentialHMM(MarkovModel):
    @property
    def emission(self):
        return Exponential(self.n_states, prior=self.prior, frozen=self.frozen)

    def choose_scaling(self, measured):
        return measured._replace(offset=0 * measured.offset)  # centring would make values negative


def test_it_fits_saves_and_opens(tmp_path):
    intervals = np.random.default_rng(0).exponential(np.repeat([0.02, 0.5], 25)[:, None], (20, 50, 3))
    fit = ln.fit(ExponentialHMM(n_states=2), intervals)
    assert np.allclose(np.sort(fit.params["scales"], axis=0), [[0.02], [0.5]], rtol=0.15)
    fit.save(tmp_path / "intervals.npz")
    np.testing.assert_equal(ln.load(tmp_path / "intervals.npz").params, fit.params)
