"""Where a mixture over trials starts: first clusters, and a short fit of the component to each.

Clusters may differ in their means, their course in time, their covariance or their dynamics. Each has a summary that
shows it, each summary gives a labelling, and a cheap score puts the best first. Omigbodun's way (section 4.2.2) fits a
model to each trial instead, sets outliers aside, and picks dissimilar seeds.

The short fits matter because a cluster whose states are still rough loses its trials at the first E-step.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.compiling import outermost_jit
from ..._support.memory import check_memory
from ...data.batch import Batch, Capacity, pack
from ...data.dataset import Dataset
from ...data.trials import Trials
from ..base import Values
from ..discrete import DiscreteStateModel
from ..emissions.poisson import stabilised
from ..mvar import ridge
from ..parameters import Params, Prior
from ..starts.labels import k_means

_COMPONENTS = 8
_CLIP = 5.0  # standard deviations; k-means would give an artefact a cluster of its own
_PARTS = 3  # of a trial, for its course in time
_MOST_SAMPLES = 5000  # of a trial
_TRIES = 8
_ROUNDS = 10
_MOST_TRIALS = 500  # the cost grows with the square of their number
_ITERATIONS = 10
_STARTS = 3
_MOST_IN_A_CLUSTER = 10_000  # for one cluster
# Few trials say little about a variance, and a channel that happens to be flat in them would decide every score.
_FIRM_PRIOR = Prior(mean_scale=1.0, variance=1.0, variance_samples=5.0, concentration=1.5)


def summary_labellings(
    member: DiscreteStateModel, data: Dataset, n_clusters: int, rng: np.random.Generator, count: int
) -> list[np.ndarray]:
    """`count` labellings of the trials, the most promising first."""
    if n_clusters == 1 or len(data.trials) <= n_clusters:
        return [np.arange(len(data.trials)) % n_clusters] * count
    summaries = _summaries(data, member.counts)
    everything = np.hstack(summaries)
    kinds = [_labellings(summary, n_clusters, rng, max(_TRIES, count)) for summary in summaries]
    kinds.sort(key=lambda found: -_score(everything, found[0]))
    return [kinds[index % len(kinds)][index // len(kinds)] for index in range(count)]


def _labellings(summary: np.ndarray, n_clusters: int, rng: np.random.Generator, count: int) -> list[np.ndarray]:
    """`count` runs of k-means: the different results from best to worst, and then repeats."""
    points = _leading(summary, n_clusters)
    found = np.unique([_settled(points, k_means(points, n_clusters, rng)) for _ in range(count)], axis=0)
    ranked = sorted(found, key=lambda labels: -_score(summary, labels))
    return [ranked[index % len(ranked)] for index in range(count)]


def _summaries(data: Dataset, counts: bool) -> list[np.ndarray]:
    """Means, their course, and the covariance of one-step errors with themselves and the past."""
    arrays = [data.scaling.standardise(array[:_MOST_SAMPLES]) for array in data.trials.arrays]
    x, edges = np.concatenate(arrays), np.cumsum([len(array) for array in arrays])[:-1]
    seen, x = ~np.isnan(x), np.nan_to_num(x)
    x = np.clip(stabilised(x, seen) if counts else x, -_CLIP, _CLIP)
    variances, directions = (part[..., -_COMPONENTS:] for part in np.linalg.eigh(x.T @ x / len(x)))
    white = x @ (directions / np.sqrt(np.maximum(variances, 0) + 0.01))
    # What one regression for all trials leaves unexplained does not depend on where a trial happened to linger.
    past = np.roll(white, 1, axis=0)
    past[[0, *edges]] = 0
    surprise = white - past @ ridge(past, white)
    rows, pairs = [], np.triu_indices(white.shape[1])
    for trial, before, new in zip(*(np.split(values, edges) for values in (x, past, surprise)), strict=True):
        course = [part.sum(0) / max(len(part), 1) for part in np.array_split(trial, _PARTS)]
        rows.append(
            (trial.mean(0), np.ravel(course), (new.T @ new)[pairs] / len(new), np.ravel(new.T @ before) / len(new))
        )
    return [summary - summary.mean(0) for summary in map(np.array, zip(*rows, strict=True))]


def _leading(points: np.ndarray, n_clusters: int) -> np.ndarray:
    """Principal components. The centres span at most `n_clusters - 1` directions, and the others add noise."""
    left, strengths, _ = np.linalg.svd(points, full_matrices=False)
    return (left * strengths)[:, :n_clusters]


def _settled(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Go on from k-means with distances in units of the scatter within clusters. Numbered as they first appear."""
    floor = (0.01 * points.var(0).mean() + 1e-9) * np.eye(points.shape[1])
    for _ in range(_ROUNDS):
        labels = np.unique(labels, return_inverse=True)[1]
        centres = _centres(points, labels)
        residuals = points - centres[labels]
        pulls = np.linalg.solve(residuals.T @ residuals / len(points) + floor, centres.T)
        labels = (points @ pulls - (centres.T * pulls).sum(0) / 2).round(6).argmax(1)
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[labels]


def _centres(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels)
    return (labels == np.arange(len(sizes))[:, None]) @ points / sizes[:, None]


def _score(points: np.ndarray, labels: np.ndarray) -> float:
    """How much better a Gaussian with a mean for each cluster fits the summaries, in nats for each trial."""
    total, within = points.var(0), ((points - _centres(points, labels)[labels]) ** 2).mean(0)
    return round(-0.5 * float(np.log((within + 0.05 * total + 1e-9) / (1.05 * total + 1e-9)).sum()), 6)


def pairwise_labellings(
    member: DiscreteStateModel, data: Dataset, n_clusters: int, rng: np.random.Generator, count: int
) -> list[np.ndarray]:
    """Each trial's most similar seed, or -1 if it is set aside. Restarts take their seeds from a random half."""
    chosen = np.sort(rng.permutation(len(data.trials))[:_MOST_TRIALS])
    similarity = similarities(member, Dataset(data.trials[chosen], data.scaling), rng)
    kept = np.flatnonzero(~outliers(similarity))
    labellings = []
    for restart in range(count):
        pool = rng.permutation(kept)[: max(len(kept) // 2, n_clusters)] if restart else kept
        seeds = pool[dissimilar(similarity[np.ix_(pool, pool)], n_clusters)]
        labels = np.full(len(data.trials), -1)
        labels[chosen[kept]] = similarity[np.ix_(seeds, kept)].argmax(0)
        labels[chosen[seeds]] = np.arange(len(seeds))
        labellings.append(labels)
    return labellings


def similarities(member: DiscreteStateModel, data: Dataset, rng: np.random.Generator) -> np.ndarray:
    """Eq. 4.18, for each observed value: trial i under trial l's model, plus trial l under trial i's."""
    trials, size, count = data.trials, data.size, len(data.trials)
    member = for_few_trials(member)
    capacity = Capacity.of(trials)._replace(n_lanes=count)
    each = capacity.n_times * (4 * size.n_channels + member.values_per_sample(size)) + 10 * member.n_values(size)
    advice = 'Use fewer or shorter trials, or initialise="summaries"'
    check_memory(f"A model for each of {count:,} trials", 8 * count * (each + 3 * count), advice)
    batch = pack(trials, data.scaling, capacity)[0]
    start = as_type_of(batch, member.starting_points(data, rng, 1)[0])
    n_values = np.array([np.count_nonzero(~np.isnan(array)) for array in trials.arrays])
    scores = np.asarray(_cross_scores(member, start, batch), float) / np.maximum(n_values, 1)
    # Rounding keeps round-off, and so the data's units, from breaking ties.
    return (scores + scores.T).round(9)


@outermost_jit
def _cross_scores(member: DiscreteStateModel, start: Params, batch: Batch) -> Float[Array, "model trials"]:
    """Fit all the trials' models as one batch, and score every trial under each. Each trial has its own lane."""
    batch = member.prepare(batch)

    def fit(lane: Array) -> Params:
        return short_fit(member, start, batch.of_lanes(lane[None]))[0]

    return jax.lax.map(
        lambda params: member.log_likelihood(params, batch), jax.vmap(fit)(jnp.arange(len(batch.weights)))
    )


def outliers(similarity: np.ndarray) -> np.ndarray:
    """Flag, one after another, each trial that is the least similar one for more than two thirds of the trials."""
    count = len(similarity)
    flagged, threshold = np.zeros(count, bool), math.ceil(2 * count / 3)
    others = np.where(np.eye(count, dtype=bool), np.inf, similarity)
    # The thesis sets no limit, but a falling threshold would go on to flag a small cluster and then everything.
    while flagged.sum() < count // 3:
        votes = np.bincount(np.where(flagged, np.inf, others)[~flagged].argmin(1), minlength=count)
        if votes.max() <= threshold:
            break
        flagged[votes.argmax()] = True
        threshold -= 1
    return flagged


def dissimilar(similarity: np.ndarray, count: int) -> np.ndarray:
    """Algorithm 1: the least similar pair, and then in turn the trial with the least summed similarity to those."""
    if min(count, len(similarity)) < 2:
        return np.zeros(1, int)
    others = np.where(np.eye(len(similarity), dtype=bool), np.inf, similarity)
    seeds = list(np.unravel_index(others.argmin(), others.shape))
    while len(seeds) < min(count, len(similarity)):
        seeds.append(others[seeds].sum(0).argmin())
    return np.array(seeds)


def for_few_trials(member: DiscreteStateModel) -> DiscreteStateModel:
    return member.unchecked(prior=_FIRM_PRIOR, start={}, frozen=())


def short_fit(member: DiscreteStateModel, start: Params, batch: Batch) -> tuple[Params, Array]:
    """A few iterations of EM, and the objective before the last."""

    def iterate(_: int, carry: tuple[Params, Array]) -> tuple[Params, Array]:
        params, expectation = member.em_step(carry[0], batch)
        return params, expectation.objective

    return jax.lax.fori_loop(0, _ITERATIONS, iterate, (start, jnp.zeros((), batch.x.dtype)))


def fit_clusters(
    member: DiscreteStateModel, data: Dataset, labellings: list[np.ndarray], n_clusters: int, rng: np.random.Generator
) -> list[list[Values]]:
    """For each labelling and cluster, the best of a few short fits to its trials. An empty one takes a random trial."""
    member, whole = for_few_trials(member), Capacity.of(data.trials)
    n_times = min(whole.n_times, _MOST_IN_A_CLUSTER // 4)
    # One shape for all clusters, whatever their sizes, so that one program serves.
    most = min(-(-len(data.trials) // n_clusters), _MOST_IN_A_CLUSTER // n_times)
    capacity = whole._replace(n_times=n_times, n_lanes=most, n_trials=most)

    def fit(group: np.ndarray) -> Values:
        chosen = rng.permutation(group)[:most] if len(group) else rng.integers(len(data.trials), size=1)
        trials = _openings(data.trials[chosen], n_times)
        batch = pack(trials, data.scaling, capacity)[0]
        starts = member.starting_points(Dataset(trials, data.scaling), rng, _STARTS)
        fits = jax.device_get([_prepare_and_fit(member, as_type_of(batch, start), batch) for start in starts])
        # Of those within round-off of the best the first, so that units cannot sway the pick.
        ends = np.nan_to_num([float(objective) for _, objective in fits], nan=-np.inf)
        return fits[np.argmax(ends >= ends.max() - 1e-6 * batch.x.size)][0]

    return [[fit(np.flatnonzero(labels == cluster)) for cluster in range(n_clusters)] for labels in labellings]


def as_type_of(batch: Batch, values: Values) -> Values:
    return {name: np.asarray(value, batch.x.dtype) for name, value in values.items()}


@outermost_jit
def _prepare_and_fit(member: DiscreteStateModel, start: Params, batch: Batch) -> tuple[Params, Array]:
    return short_fit(member, start, member.prepare(batch))


def _openings(trials: Trials, n_times: int) -> Trials:
    inputs = None if trials.inputs is None else [array[:n_times] for array in trials.inputs]
    return Trials([array[:n_times] for array in trials.arrays], inputs=inputs)
