"""Posterior: the fit that SVI and NUTS return, whose answers average over draws of the parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from ...data.batch import Batch, Capacity
from ...data.trials import Trials
from ...errors import check_number
from ...models.base import Values, compiled
from ...precision import computing_in
from ..result import Fit
from .draws import in_blocks, log_likelihood

if TYPE_CHECKING:
    import pandas as pd

_MOST_AVERAGED = 100  # draws behind a prediction; their Monte Carlo error is a tenth of the posterior's spread


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Fit):
    """Draws of a model's parameters, with label switching and rotations undone.

    `params` holds the posterior means. `log_likelihood` is the posterior predictive density of each trial. State and
    cluster probabilities, latents and left-out predictions average over 100 evenly spaced draws. `sample` and
    `sample_states` use one draw, which the seed picks. `states`, orthonormal latents and `online` use the means, and
    `bic` the EM solution. `history` is the chains' mean log density, warm-up included, or SVI's estimate of its bound.
    """

    _draws: Values  # in standardised units, each (chain, draw, ...)
    _mode: Values  # the EM solution
    _pointwise: np.ndarray  # (chain, draw, trial): the log-likelihood of the fitted trials, in the data's units
    _sampler: dict[str, np.ndarray]  # empty for SVI

    _kind: ClassVar[str] = "posterior"

    @property
    def draws(self) -> Values:
        """The parameters by name, in the data's units, with leading axes `(chain, draw)`. SVI has one chain."""
        return self._in_user_units(self._draws)

    @property
    def divergences(self) -> int:
        """How many of NUTS's draws ended in a divergence."""
        return int(np.sum(self._sampler.get("diverging", 0)))

    def intervals(self, probability: float = 0.9) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The `(low, high)` ends of each parameter's central credible interval."""
        check_number("probability", probability, above=0, most=1)
        ends = [(1 - probability) / 2, (1 + probability) / 2]
        return {name: tuple(np.quantile(draws, ends, axis=(0, 1))) for name, draws in self.draws.items()}

    def diagnostics(self) -> "pd.DataFrame":
        """Each free parameter's highest R-hat and lowest effective sample size. They say nothing of SVI's accuracy."""
        import pandas as pd

        from .diagnostics import mixing

        found = {name: mixing(draws) for name, draws in self.draws.items() if name not in self.model.frozen}
        rows = [(name, np.fmax.reduce(r_hat), np.fmin.reduce(ess)) for name, (r_hat, ess) in found.items() if len(ess)]
        return pd.DataFrame(rows, columns=["parameter", "r_hat", "ess"]).set_index("parameter")

    def bic(self, trials: Any) -> float:
        """The Bayesian information criterion, which is defined at the mode. Lower is better."""
        return Fit(self._setup, self._mode, self.history, self.converged, self.method, []).bic(trials)

    def to_arviz(self) -> Any:
        """The draws, each fitted trial's log-likelihood and NUTS's statistics, with named dimensions.

        An `InferenceData` under ArviZ 0.23, and a `DataTree` under ArviZ 1.
        """
        from .diagnostics import to_arviz

        free = {name: draws for name, draws in self.draws.items() if name not in self.model.frozen}
        return to_arviz(free, self._pointwise, self._sampler, self._setup.whole)

    def _evaluate(self, method: str, batch: Batch, *arguments: Any, options: tuple = (), average: bool = True) -> Any:
        model = self._setup.standard_model
        if method == "sample_states":
            return compiled(model, method, self._picked(arguments[0]), batch, *arguments, options=options)
        # Each draw has principal directions of its own, so coordinates along them cannot be averaged.
        if not average or method == "orthonormal_latents":
            return super()._evaluate(method, batch, *arguments, options=options)
        total, count = None, 0
        for params in self._spaced_draws():
            result = jax.device_get(compiled(model, method, params, batch, *arguments, options=options))
            total, count = result if total is None else jax.tree.map(np.add, total, result), count + 1
        return jax.tree.map(lambda leaf: leaf / count, total)

    def _standard_log_likelihood(self, batch: Batch) -> Any:
        totals = [np.logaddexp.reduce(block) for block in self._standard_log_likelihoods(batch)]
        return np.logaddexp.reduce(totals) - np.log(self._pointwise[..., 0].size)

    def _standard_log_likelihoods(self, batch: Batch) -> Iterator[np.ndarray]:
        """Blocks of `(draws, trials)`."""
        draws = {name: value.reshape(-1, *value.shape[2:]) for name, value in self._draws.items()}
        return in_blocks(log_likelihood, self._setup.standard_model, draws, batch)

    @computing_in()
    def _log_likelihoods(self, trials: Trials, capacity: Capacity | None = None) -> np.ndarray:
        """The log density of each trial under each draw, `(draws, trials)`."""
        trials = self._setup.modelled(trials)
        parts = [
            np.concatenate(list(self._standard_log_likelihoods(batch)))[:, : len(layout.lengths)]
            for batch, layout in self._batches(trials, capacity)
        ]
        return np.concatenate(parts, axis=1) + self._setup.scaling.log_jacobian(trials)

    def _simulate(self, key: Any, inputs: np.ndarray | None, n_times: int, n_trials: int) -> Any:
        model = self._setup.standard_model
        return compiled(model, "simulate", self._picked(key), key, inputs, options=(n_times, n_trials))

    def _spaced_draws(self) -> Iterator[Values]:
        """One at a time, so that memory does not grow with their number and EM's compiled programs serve."""
        count = self._pointwise[..., 0].size
        for index in np.linspace(0, count - 1, min(_MOST_AVERAGED, count)).round():
            yield self._draw(int(index))

    def _picked(self, key: Any) -> Values:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return self._draw(int(rng.integers(self._pointwise[..., 0].size)))

    def _draw(self, index: int) -> Values:
        chain, draw = divmod(index, self._pointwise.shape[1])
        return {name: draws[chain, draw, ...] for name, draws in self._draws.items()}

    def _method_summary(self) -> str:
        chains, draws = self._pointwise.shape[:2]
        if not self._sampler:
            return (
                f"SVI, {'settled' if self.converged else 'stopped'} after {len(self.history):,} steps; {draws:,} draws"
            )
        table = self.diagnostics()
        return (
            f"NUTS, {chains} x {draws:,} draws; R-hat at most {table.r_hat.max():.3f}, ESS at least "
            f"{table.ess.min():,.0f}, {self.divergences} divergences"
        )
