"""Class balancing, and Baum-Welch refinement in which every state stays its stage."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...data.batch import Batch, round_length
from ...kernels.categorical import smooth_states
from ...models.base import Values
from ...models.hmm.gaussian import GMMHMM
from ...precision import computing_in
from .embedding import recorded
from .stage_model import StageModel, draw_from_stages, fit_mixtures
from .subjects import UNLABELLED

_LABEL_ERROR = 0.05
_MOST_ITERATIONS = 100
_TOLERANCE = 1e-5  # for each recording
_FEWEST_DRAWS = 900  # from each stage, as in the thesis


def balancing_weights(frames: list[np.ndarray], codes: list[np.ndarray], n_stages: int) -> list[np.ndarray]:
    """Weights under which every stage's recordings add up to the same. An unlabelled recording has weight 1."""
    labels = np.concatenate([code[recorded(own)] for own, code in zip(frames, codes, strict=True)])
    counts = np.bincount(labels[labels != UNLABELLED], minlength=n_stages)
    weights = counts.sum() / np.maximum(np.count_nonzero(counts) * counts, 1)
    return [np.where(code == UNLABELLED, 1.0, weights[code]) for code in codes]


def resampled(model: StageModel, n_points: int, refine: bool, seed: int) -> tuple[StageModel, list[str]]:
    """Saxena's algorithm 1: learn the mixtures again from equally many draws of each.

    Draws have no order in time, so the chain stays that of the real labels.
    """
    n_stages = len(model.params["initial"])
    count = max(n_points // n_stages, _FEWEST_DRAWS)
    draws = draw_from_stages(model.params, count, np.random.default_rng(seed))
    chain = {name: model.params[name] for name in ("initial", "transitions")}
    model, notes = replace(model, params=chain | fit_mixtures(draws, model.n_mixtures, seed)), list[str]()
    if refine:
        coordinates = [own * model.scale + model.offset for own in draws]
        codes = [np.full(count, stage) for stage in range(n_stages)]
        model, _, notes = baum_welch(model, coordinates, codes, [np.ones(count)] * n_stages)
    return replace(model, params=model.params | chain), notes


@computing_in()
def baum_welch(
    model: StageModel, coordinates: list[np.ndarray], codes: list[np.ndarray], weights: list[np.ndarray]
) -> tuple[StageModel, list[float], list[str]]:
    """EM in which each label is evidence, not truth, so boundaries can move and unlabelled recordings count.

    A recording of weight w counts, with its label, as if it had been seen w times. Returns the model, the objective at
    each iteration, and warnings.
    """
    params, n_stages = model.params, len(model.params["initial"])
    points, labels = model.standardise(np.concatenate(coordinates)), np.concatenate(codes)
    told = labels[:, None] == np.arange(n_stages)
    anchors = np.log(np.where(told, 1 - _LABEL_ERROR, _LABEL_ERROR / (n_stages - 1))) * told.any(1, keepdims=True)

    def in_one_lane(values: np.ndarray, filler: float = 0) -> Any:
        padding = np.full((round_length(len(points)) - len(points), *values.shape[1:]), filler, values.dtype)
        return np.concatenate([values, padding])[:, None]

    position = in_one_lane(np.concatenate([np.arange(len(own)) for own in codes]), -1)
    ones: Any = np.ones(1)
    batch = Batch(in_one_lane(np.nan_to_num(points)), None, None, position, np.zeros_like(position), ones)
    weight = np.concatenate(weights)
    data = batch, *map(in_one_lane, (weight[:, None] * anchors, weight * recorded(points), told.astype(float)))
    hmm = model.fit.model
    history: list[float] = []
    for _ in range(_MOST_ITERATIONS):
        following, objective, agreement = jax.device_get(_iterate(hmm, params, *data))
        if (agreement.diagonal() < 0.5 * agreement.sum(1)).any():
            note = (
                "Baum-Welch refinement was stopped early, because most recordings of one stage were passing to other "
                "states. The features hardly tell these stages apart."
            )
            return model, history, [note]
        model, params = replace(model, params=params), following
        history.append(float(objective))
        if len(history) > 1 and history[-1] - history[-2] < _TOLERANCE * len(points):
            break
    return model, history, []


@jax.jit
def _iterate(
    hmm: GMMHMM, params: Values, batch: Batch, anchors: Array, weights: Array, told: Array
) -> tuple[Any, Array, Array]:
    """The next parameters and, at `params`, the objective and each label's share in each state."""
    given: Any = params
    evidence = weights[:, None] * hmm.log_evidence(given, batch) + anchors.mT
    smoothed = smooth_states(hmm.chain.dynamics(given, None), evidence, batch.first, batch.valid)
    statistics = hmm.emission_statistics(given, batch, weights[:, None] * smoothed.probabilities)
    following = hmm.emission.maximise(given, statistics, batch.size, 0)
    # The start probabilities keep the pseudo-count that the supervised fit gave them.
    following |= hmm.chain.maximise(given, (smoothed.starts + 1, smoothed.transition_counts))
    log_prior = hmm.log_prior(given, batch.size) + jnp.log(given["initial"]).sum()
    return following, smoothed.log_normaliser.sum() + log_prior, told[:, 0].T @ smoothed.probabilities[..., 0]
