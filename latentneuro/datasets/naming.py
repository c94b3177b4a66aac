"""Simulated high-gamma power during picture naming, after the task of Saravani et al. (2019)."""

from typing import NamedTuple

import numpy as np

from ..data.trials import Trials
from ..errors import check_choice, check_count, check_number

_SFREQ = 200.0
_SPAN = (-0.5, 3.0)  # seconds from the picture
_SETTLING = 50  # samples
_STATES = ("rest", "visual", "language", "articulation")
_CHANNELS = ("visual", "fusiform", "triangularis", "opercularis", "sensorimotor", "auditory")
_OWN_PAST = (0.55, -0.2, 0.15)
# For each state, (source, target, lag in samples, weight).
_LINKS = (
    (),
    ((0, 1, 1, 0.5), (0, 2, 3, 0.3), (1, 2, 2, 0.35), (1, 3, 3, 0.3)),
    ((1, 2, 2, 0.4), (2, 3, 1, 0.5), (3, 4, 2, 0.35), (2, 0, 3, -0.3)),
    ((4, 5, 1, 0.5), (5, 2, 3, 0.35), (4, 3, 2, 0.4), (5, 1, 2, -0.3)),
)
# Each state's mean in each channel, in standard deviations of the resting noise.
_LEVELS = ((0, 0, 0, 0, 0, 0), (2, 1.5, 0.3, 0, 0, 0), (0.5, 1, 1.5, 1.2, 0.3, 0), (0.3, 0, 0.3, 1, 2, 1.5))
_SHARED_NOISE = 0.2  # the correlation between channels' innovations


class PictureNaming(NamedTuple):
    """Simulated trials and their truth."""

    trials: Trials  # time zero is the picture; each trial has a "picture" and a "speech" event
    states: list[np.ndarray]
    state_names: tuple[str, ...]
    reaction_times: np.ndarray  # seconds from the picture to the start of articulation
    params: dict[str, np.ndarray]  # coefficients, biases and covariances, shaped as an ARHMM's


def picture_naming(
    n_trials: int = 150, *, snr: float | None = 30.0, condition: str = "coherent", seed: int = 0
) -> PictureNaming:
    """Six regions at 200 Hz for 3.5 s, passing through rest, visual, language and articulation states, then rest.

    Each state is an autoregression with 3 lags, whose noise grows with its mean. The language state's length varies
    most, and sets the reaction time. Durations are not geometric, so the truth is not quite an ARHMM.

    Args:
        snr: Each channel's variance over that of the white observation noise added to it. None adds no noise.
        condition: With "scrambled" pictures, the links from the fusiform gyrus to the frontal regions are absent.
        seed: The same seed gives the same states and signal at every `snr`.
    """
    check_count("n_trials", n_trials)
    check_count("seed", seed, 0)
    check_choice("condition", condition, ("coherent", "scrambled"))
    if snr is not None:
        check_number("snr", snr, above=0)
    rng, params = np.random.default_rng(seed), _parameters(condition)
    spans = [
        rng.uniform(0.04, 0.08, n_trials),
        rng.uniform(0.2, 0.3, n_trials),
        np.minimum(0.3 + rng.gamma(4, 0.15, n_trials), 1.8),
        rng.uniform(0.45, 0.75, n_trials),
    ]
    samples = np.arange(round(_SPAN[0] * _SFREQ) - _SETTLING, round(_SPAN[1] * _SFREQ))
    changes = np.round(np.cumsum(spans, axis=0) * _SFREQ)
    states = (samples >= changes[..., None]).sum(0) % len(_STATES)
    x = _signal(params, states, rng)[:, _SETTLING:]
    if snr is not None:
        x = x + rng.normal(size=x.shape) * x.std((0, 1)) / np.sqrt(snr)
    speaks, stops = changes[2:] / _SFREQ
    events = [
        [(-_SPAN[0], 0.0, "picture"), (start - _SPAN[0], stop - start, "speech")]
        for start, stop in zip(speaks.tolist(), stops.tolist(), strict=True)
    ]
    trials = Trials(x, _SFREQ, [condition] * n_trials, _CHANNELS, tmin=_SPAN[0], events=events, unit="a.u.")
    return PictureNaming(trials, list(states[:, _SETTLING:]), _STATES, speaks, params)


def _parameters(condition: str) -> dict[str, np.ndarray]:
    eye, levels = np.eye(len(_CHANNELS)), np.array(_LEVELS, float)
    coefficients = np.tile(np.multiply.outer(_OWN_PAST, eye), (len(_STATES), 1, 1, 1))
    for state, links in enumerate(_LINKS):
        for source, target, lag, weight in links:
            if condition == "coherent" or _CHANNELS[source] != "fusiform":
                coefficients[state, lag - 1, target, source] = weight
    deviations = np.sqrt(1 + levels / 4)
    return {
        "coefficients": coefficients,
        "biases": levels - np.einsum("klij,kj->ki", coefficients, levels),
        "covariances": deviations[:, :, None] * deviations[:, None] * (_SHARED_NOISE + (1 - _SHARED_NOISE) * eye),
    }


def _signal(params: dict[str, np.ndarray], states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n_lags, roots = len(_OWN_PAST), np.linalg.cholesky(params["covariances"])
    x = rng.normal(size=(*states.shape, len(_CHANNELS)))
    for time in range(n_lags, states.shape[1]):
        now, past = states[:, time], x[:, time - n_lags : time][:, ::-1]
        noise = np.einsum("nij,nj->ni", roots[now], x[:, time])
        x[:, time] = np.einsum("nlij,nlj->ni", params["coefficients"][now], past) + params["biases"][now] + noise
    return x
