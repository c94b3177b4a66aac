"""Program: one of the models with its data, for use inside your own NumPyro model."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from .._support.summary import Summarised
from ..data.batch import Size
from ..data.convert import as_trials
from ..data.trials import Trials
from ..errors import InputError, check_count
from ..models.base import Model, Values
from ..models.parameters import Params
from ..precision import computing_in
from .problem import Problem
from .result import Fit, replicate


class Program(Summarised):
    """A model and its data as NumPyro statements. Parameters are in standardised units, measured on all the trials.

    Calling it draws the parameters and adds the likelihood, with the latent sequence summed out. `program[indices]` is
    the same for some of the trials. It runs in the precision that JAX is set to.
    """

    def __init__(self, model: Model, trials: Any) -> None:
        self._trials = as_trials(trials)
        self._setup = Problem.of(model, self._trials).setup
        if model.likelihood == "none":
            raise InputError(f"{model!r} has no likelihood, and so no NumPyro program.")

    def __getitem__(self, indices: Any) -> Self:
        part = copy.copy(self)
        part._trials = self._trials[indices]
        return part

    def __call__(self, **given: Array) -> Params:
        """Draw the parameters that are not given, add the likelihood as the factor "data", and return them all."""
        return self._setup.standard_model.program(self._setup.batch(self._trials)[0], **self._checked(given))

    def prior(self, **given: Array) -> Params:
        """Draw the parameters that are not given, and add no likelihood."""
        return self._setup.standard_model.draw_parameters(self._setup.size, **self._checked(given))

    def sample_prior(self, seed: int = 0) -> Trials:
        """Data from the prior predictive distribution, with the units, lengths and gaps of the program's trials."""
        check_count("seed", seed, 0)
        with computing_in():
            params = jax.device_get(_draw_prior(self._setup.standard_model, seed, self._setup.size))
        return replicate(Fit(self._setup, params, np.zeros(0), True, {}, []), self._trials, seed)

    def site_values(self, fit: Fit) -> Params:
        """A fit of the same model as values of the sample sites, for NumPyro's `init_to_value`."""
        setup, params = self._setup, fit.params
        shapes = {name: kind.shape for name, kind in setup.model.parameters(setup.size).items()}
        if shapes != {name: value.shape for name, value in params.items()}:
            raise InputError(f"This fit of {fit.model!r} lacks the parameters and channels of {setup.model!r} here.")
        standard = setup.model.to_standard(params, setup.scaling, setup.size)
        sites: Params = {}
        for name, kind in setup.model.free_parameters(setup.size).items():
            sites |= kind.sites(name, jnp.asarray(standard[name]))
        return sites

    def to_user(self, params: Mapping[str, Any]) -> Values:
        """Parameters in the data's units. Leading axes, such as draws, pass through, and other names are dropped."""
        setup = self._setup
        return setup.model.to_user({name: np.asarray(v) for name, v in params.items()}, setup.scaling, setup.size)

    def _checked(self, given: Params) -> Params:
        for name, kind in self._setup.model.parameters(self._setup.size).items():
            if name in given and np.shape(given[name]) != kind.shape:
                raise InputError(
                    f"{name} has shape {np.shape(given[name])}, but needs {kind.shape}: {tuple(kind.axes)}."
                )
        return {name: jnp.asarray(value) for name, value in given.items()}

    def _summary(self) -> tuple[str, dict[str, Any]]:
        declared = self._setup.model.parameters(self._setup.size)
        shapes = ", ".join(f"{name} {kind.shape}" for name, kind in declared.items())
        return f"Program of {self._setup.model!r}", {"trials": len(self._trials), "params": shapes}


@partial(jax.jit, static_argnames="size")
def _draw_prior(model: Model, seed: int, size: Size) -> Params:
    # The seed's own key goes to the data.
    return handlers.seed(model.draw_parameters, jax.random.fold_in(jax.random.key(seed), 2**30))(size)
