"""Starts for states that may differ in nothing but their dynamics: the ARHMM's, and the switching LDS's.

The latter is a factor analysis, and then an ARHMM on the factors. Its regressions run in NumPy and only its smoother is
compiled, so that many can be tried for little.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy

from ..._support.compiling import outermost_jit
from ...data.batch import round_length
from ...data.dataset import Dataset, Excerpt
from ...data.scaling import Scaling
from ...data.trials import Trials, stacked
from ...kernels.categorical import ChainTables, smooth_states
from .. import mvar
from ..base import Values
from .factors import factor_analysis
from .labels import in_order_of_time, k_means, partitions, transition_counts, windows

_COMPONENTS = 12
_CLIP = 5.0  # standard deviations
_WIDTH = 20  # samples: Saravani's 100 ms at 200 Hz
_FEWEST_TRIALS = 4  # for pooling over trials to mean anything
_POOLED_SAMPLES = 100_000
_ROUNDS = 4
_MOST_LAGS = 4  # noise in the factors makes their past matter beyond one sample
_ARHMM_ITERATIONS = 15
_STAYING = 1.0  # log odds
_SAME = 2e-3  # nats a sample; ARHMMs that score so alike have found the same states

_smooth_states = outermost_jit(smooth_states)


def labellings(
    data: Dataset, excerpt: Excerpt, n_states: int, n_lags: int, rng: np.random.Generator, count: int
) -> list[np.ndarray]:
    """`count` labellings of the excerpt, the most promising first.

    The candidates are Saravani's, from windowed MVAR pooled over trials; k-means on the windows of single trials, for
    states that are not locked to the trial's start; and those that suit states with different means or covariances.
    """
    x = np.clip(excerpt.x, -_CLIP, _CLIP)
    basis = _basis(x)
    design, usable = mvar.lagged_stretches(x @ basis, excerpt.first, n_lags)
    candidates = partitions(excerpt, n_states, rng, max(count // 2, 2))
    if n_states == 1:
        return candidates[:1] * count
    if len(data.trials) >= _FEWEST_TRIALS:
        candidates.append(_pooled_over_trials(data, excerpt, basis, n_states, n_lags, rng))
    for index in range(max(count - count // 2, 2)):
        window = windows(excerpt.first, (_WIDTH, _WIDTH // 2, 2 * _WIDTH)[index % 3])
        candidates.append(k_means(_departures(design, usable, window, basis.shape[1]), n_states, rng)[window])
    refined = [_refine(design, usable, excerpt.first, labels, n_states, basis.shape[1]) for labels in candidates]
    refined.sort(key=lambda pair: -round(pair[1], 6))
    return [in_order_of_time(labels, excerpt.phase, n_states) for labels, _ in refined[:count]]


def regression_labellings(
    excerpt: Excerpt, regressors: np.ndarray, n_states: int, rng: np.random.Generator, count: int
) -> list[np.ndarray]:
    """`count` labellings for states that differ in how the samples depend on standardised `regressors`."""
    x = np.clip(excerpt.x, -_CLIP, _CLIP)
    x = x @ _basis(x)
    design = np.column_stack([regressors, np.ones(len(x)), x])
    found = []
    for index in range(count):
        window = windows(excerpt.first, (_WIDTH, 3 * _WIDTH, _WIDTH // 2)[index % 3])
        labels = k_means(_departures(design, np.any(excerpt.seen, axis=1), window, x.shape[1]), n_states, rng)[window]
        found.append(in_order_of_time(labels, excerpt.phase, n_states))
    return found


def _basis(x: np.ndarray) -> np.ndarray:
    """The channels themselves if they are few, and otherwise their leading directions."""
    return np.eye(x.shape[1]) if x.shape[1] <= _COMPONENTS else np.linalg.eigh(x.T @ x)[1][:, -_COMPONENTS:]


def _pooled_over_trials(
    data: Dataset, excerpt: Excerpt, basis: np.ndarray, n_states: int, n_lags: int, rng: np.random.Generator
) -> np.ndarray:
    lengths = data.trials.lengths
    n_times = min(int(np.median(lengths)), _POOLED_SAMPLES // _FEWEST_TRIALS)
    chosen = rng.permutation(len(lengths))[: _POOLED_SAMPLES // n_times]
    standard = (data.scaling.standardise(data.trials.arrays[index][:n_times]) for index in chosen)
    x = stacked([np.nan_to_num(trial).clip(-_CLIP, _CLIP) @ basis for trial in standard])
    width = max(min(_WIDTH, n_times // (2 * n_states)), n_times // 200, 2)
    starts = mvar.window_starts(n_times, width, width // 2)
    regression = mvar.regress(mvar.window_products(x, n_lags, starts, width), basis.shape[1], 1.0)
    labels = k_means(regression.coefficients.reshape(len(starts), -1), n_states, rng)
    position = np.round(excerpt.phase * lengths[excerpt.trial]).astype(int)
    return labels[mvar.nearest_window(n_times, starts, width)[np.minimum(position, n_times - 1)]]


def _departures(design: np.ndarray, usable: np.ndarray, window: np.ndarray, n_channels: int) -> np.ndarray:
    """The direction in which each window pulls the one regression of all the data. It is too short for its own."""
    rows = design * usable[:, None]
    past, x = rows[:, :-n_channels], rows[:, -n_channels:]
    residual = x - past @ mvar.ridge(past, x)
    past, residual = (
        part @ np.linalg.inv(np.linalg.cholesky(part.T @ part + np.eye(part.shape[1]))).T for part in (past, residual)
    )
    edges = np.flatnonzero(np.diff(window)) + 1
    pulls = np.array([(a.T @ b).ravel() for a, b in zip(np.split(past, edges), np.split(residual, edges), strict=True)])
    pulls /= np.linalg.norm(pulls, axis=1, keepdims=True) + 1e-6
    return pulls


def _refine(
    design: np.ndarray, usable: np.ndarray, first: np.ndarray, labels: np.ndarray, n_states: int, n_channels: int
) -> tuple[np.ndarray, float]:
    """Let short windows move to the regression that fits them best. Returns the labels and a score for each sample."""
    window = windows(first, int(np.clip(len(first) / first.sum() / (2 * n_states), 2, _WIDTH // 2)))
    edges = np.flatnonzero(np.diff(window, prepend=-1))
    for _ in range(_ROUNDS):
        coefficients, biases, covariances = mvar.regress_states(design[usable], labels[usable], n_states, n_channels)
        weights = np.concatenate([coefficients.swapaxes(1, 2).reshape(*biases.shape, -1), biases[..., None]], -1)
        white = np.linalg.inv(np.linalg.cholesky(covariances))
        residual = design @ np.concatenate([-white @ weights, white], -1).mT
        fits = np.log(np.diagonal(white, axis1=1, axis2=2)).sum(1)[:, None] - (residual**2).sum(-1) / 2
        totals = np.add.reduceat(fits * usable, edges, axis=1).round(6)
        labels = totals.argmax(0)[window]
    moves = transition_counts(labels, first, n_states)
    moving = (moves * np.log((moves + 0.1) / (moves + 0.1).sum(1, keepdims=True))).sum()
    return labels, float(totals.max(0).sum() + moving) / len(labels)


class _Regimes(NamedTuple):
    score: float  # the log-likelihood of a sample
    responsibilities: np.ndarray  # (rows, state)
    transitions: np.ndarray


def autoregressive_starts(
    data: Dataset, n_states: int, n_latents: int, rng: np.random.Generator, count: int, *, recurrent: bool = False
) -> list[Values]:
    """Up to `count` starts, from the best different ARHMMs that twice as many rough labellings lead to."""
    excerpt = data.excerpt(rng)
    readout, factors = _factors(excerpt, n_latents)
    starts = regime_starts(factors, excerpt.first, n_states, rng, count, recurrent=recurrent)
    return [readout | start for start in starts]


def regime_starts(
    factors: np.ndarray, first: np.ndarray, n_states: int, rng: np.random.Generator, count: int, *, recurrent: bool
) -> list[Values]:
    """The chain and the dynamics of `autoregressive_starts`, from a guess at the latents.

    For a `recurrent` model, half of them make each regime a region of the latents' space.
    """
    n_latents = factors.shape[1]
    # Each lag needs samples to learn from, and costs one at the start of every stretch.
    affordable = len(factors) // max(30 * n_states * n_latents, 8 * first.sum())
    n_lags = int(np.clip(affordable, 1, _MOST_LAGS))
    long, short = _rows(factors, first, n_lags), _rows(factors, first, 1)
    stretches = Dataset(Trials(np.split(factors, np.flatnonzero(first)[1:])), Scaling.identity(n_latents))
    whole, n_tries = stretches.excerpt(rng, len(factors)), 2 * count if n_states > 1 else 1
    tried = [
        _fit_arhmm(long, n_latents, first, np.eye(n_states)[labels])
        for labels in labellings(stretches, whole, n_states, min(n_lags, 2), rng, n_tries)
    ]
    kept: list[_Regimes] = []
    for regimes in sorted(tried, key=lambda regimes: -round(regimes.score, 4)):
        if not kept or regimes.score < kept[-1].score - _SAME:
            kept.append(regimes)

    def start(regimes: _Regimes) -> Values:
        weights, noise = _regressions(short, regimes.responsibilities, n_latents)
        return {
            "initial": np.full(n_states, 1 / n_states),
            "transitions": regimes.transitions,
            "initial_covariance": np.eye(n_latents),
            "dynamics": weights[..., :-1],
            "biases": weights[..., -1],
            "dynamics_noise": noise,
        }

    known = short[:, n_latents] > 0
    n_regional = count // 2 if recurrent and n_states > 1 and known.sum() > n_states else 0
    found = [start(regimes) for regimes in kept[: count - n_regional]]
    for _ in range(n_regional):
        labels = np.zeros(len(short), int)
        labels[known] = k_means(short[known, :n_latents], n_states, rng)
        transitions, weights = _borders(short[known, :n_latents], labels[known], n_states)
        found.append(start(_Regimes(0, np.eye(n_states)[labels], transitions)) | {"recurrent_weights": weights})
    return found


def _borders(places: np.ndarray, labels: np.ndarray, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """Transitions and recurrent weights under which the next state is mostly that of the nearest centre."""
    members = np.eye(n_states)[labels]
    centres = members.T @ places / np.maximum(members.sum(0), 1)[:, None]
    sharpness = 1 / (np.square(places - centres[labels]).mean() + 0.1 * places.var(0).mean() + 1e-6)
    log_odds = _STAYING * np.eye(n_states) - sharpness * np.square(centres).sum(1) / 2
    return scipy.special.softmax(log_odds.clip(-20), axis=1), np.tile(sharpness * centres, (n_states, 1, 1))


def _factors(excerpt: Excerpt, n_latents: int) -> tuple[Values, np.ndarray]:
    """The readout, and factors that are NaN where nothing is seen. Too few channels are joined by later samples."""
    n_channels = excerpt.x.shape[1]
    shifts = range(1 if n_latents < n_channels else n_latents // n_channels + 2)
    x, seen = (np.hstack([np.roll(part, -shift, axis=0) for shift in shifts]) for part in excerpt[:2])
    readout, factors = factor_analysis(excerpt._replace(x=x, seen=seen), n_latents)
    # A factor that the data hardly hold would otherwise start, and stay, too small to have dynamics.
    factors /= np.maximum(np.sqrt((factors**2).mean(0)), 1e-3)
    factors[~seen.any(1)] = np.nan
    return {name: value[:n_channels] for name, value in readout.items()}, factors


def _rows(factors: np.ndarray, first: np.ndarray, n_lags: int) -> np.ndarray:
    """Rows of (past, 1, present), which are all zero where any of it is unknown."""
    rows = np.concatenate([mvar.lagged(part, n_lags) for part in np.split(factors, np.flatnonzero(first)[1:])])
    return np.where(np.isnan(rows).any(1, keepdims=True), 0, rows)


def _regressions(rows: np.ndarray, shares: np.ndarray, n_latents: int) -> tuple[np.ndarray, np.ndarray]:
    """Each state's weights on (past, 1) and its noise. A little ridge keeps an empty state usable."""
    products = np.array([(rows.T * share) @ rows for share in shares.T]) + 0.1 * np.eye(rows.shape[1])
    past, cross = products[:, :-n_latents, :-n_latents], products[:, :-n_latents, -n_latents:]
    weights = np.linalg.solve(past, cross).mT
    scatter = products[:, -n_latents:, -n_latents:] - weights @ cross
    return weights, (scatter + scatter.mT) / 2 / (past[:, -1:, -1:] + 1)


def _fit_arhmm(rows: np.ndarray, n_latents: int, first: np.ndarray, shares: np.ndarray) -> _Regimes:
    """EM from these shares of each row. The rows fill one lane of a round length, so that folds share one program."""
    n_rows, n_states = shares.shape
    padding = (0, round_length(n_rows, 512) - n_rows)
    marks = [np.pad(mark, padding)[:, None] for mark in (first, np.ones_like(first))]
    log_initial, transitions = np.full(n_states, -np.log(n_states)), 0.95 * np.eye(n_states) + 0.05 / n_states
    for _ in range(_ARHMM_ITERATIONS):
        weights, noise = _regressions(rows, shares, n_latents)
        white = np.linalg.inv(np.linalg.cholesky(noise))
        errors = np.concatenate([-white @ weights, white], axis=-1) @ rows.T
        log_peak = np.log(np.diagonal(white, axis1=1, axis2=2)).sum(1, keepdims=True)
        evidence = np.pad(log_peak * rows[:, -n_latents - 1] - (errors**2).sum(1) / 2, ((0, 0), padding))
        chain = ChainTables(log_initial, np.log(transitions))  # type: ignore[arg-type]
        smoothed = jax.device_get(_smooth_states(chain, evidence.T[..., None], *marks))
        shares, moves = smoothed.probabilities[:n_rows, :, 0], smoothed.transition_counts + 0.1 + 2 * np.eye(n_states)
        transitions = moves / moves.sum(1, keepdims=True)
    return _Regimes(float(smoothed.log_normaliser.sum()) / n_rows, shares, transitions)
