"""Channels that are linear functions of the others, as after a common average, ICA removal or interpolation.

Such data have no density over all their channels: a model's score would be set by its variance floor. So models are
fitted to, and scored on, as many channels as the rank, and the others follow from those.

Dropping a channel undoes a duplicate or an interpolation. After an average or another projection it would leave the
noise of the rest correlated, which a diagonal or factor model cannot describe. There each kept channel takes in a
little of the dropped ones, so that the kept make the orthonormal basis of the subspace that is nearest to themselves.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import Notice, listed
from .chunks import columns, gather, is_large, release
from .sampling import spaced_rows
from .scaling import Scaling
from .trials import Trials

_MOST_ROWS = 4000
_SPARE_ROWS = 10  # more than channels; with fewer, any data look rank-deficient
_ONE_UNIT = 100.0  # the widest ratio of scales among channels that share a unit
_GROSS = 50.0  # standard deviations; a shared artefact this large would make channels look alike
# Variances of directions, where each channel's is 1.
_EXACT = 1e-10
_UNEXPLAINED = 1e-6, 300.0  # below the first, and that many times below the next
_ROUNDED = 1e-2, 3.0  # the same, for a variance that the rounding of the values explains


class Subspace(NamedTuple):
    """How all the channels follow from those that are kept."""

    channels: list[str]  # all
    scaling: Scaling  # of all
    kept: np.ndarray  # indices
    mixing: np.ndarray  # (all, kept): all the channels from the modelled ones, in standardised units
    reading: np.ndarray  # (kept, all): the reverse. Each row reads its own channel and, at most, the dropped ones.
    residual: np.ndarray  # (all,) the standardised variance that this leaves; 0 for a kept channel

    @property
    def dropped(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.channels)), self.kept)

    @property
    def turned(self) -> bool:
        """Whether the modelled channels are not simply the kept ones."""
        return bool(self.reading[:, self.dropped].any())

    @property
    def unmixing(self) -> np.ndarray:
        """The kept channels from all, `(kept, all)`. Of the many matrices that do so, the one that favours none."""
        return np.linalg.pinv(self.mixing)

    @property
    def kept_scaling(self) -> Scaling:
        """Under it, a density of the modelled channels is that of the kept ones as they were given."""
        volume = np.exp(np.linalg.slogdet(self.mixing[self.kept])[1] / len(self.kept))
        offset, scale = self.scaling.offset[self.kept], self.scaling.scale[self.kept]
        return self.scaling._replace(offset=offset, scale=scale * volume)

    def modelled(self, x: np.ndarray) -> np.ndarray:
        """The modelled channels of `(rows, all)`. Each is missing where its own channel is."""
        dropped = self.dropped
        if not self.turned:
            return columns(x, self.kept.tolist())
        follow = self.mixing[dropped] @ np.linalg.inv(self.mixing[self.kept])
        scaling = self.kept_scaling

        def rows(start: int, stop: int) -> np.ndarray:
            standard = self.scaling.standardise(x[start:stop])
            release(x)
            own, others = standard[:, self.kept], standard[:, dropped]
            if (missing := np.isnan(others)).any():
                others = np.where(missing, np.nan_to_num(own) @ follow.T, others)
            return scaling.restore(own * self.reading[:, self.kept].diagonal() + others @ self.reading[:, dropped].T)

        shape = len(x), len(self.kept)
        return gather(rows, shape, mmap=isinstance(x, np.memmap) and is_large(shape), progress=False)

    def reduced(self, trials: Trials) -> Trials:
        names = [self.channels[index] for index in self.kept]
        return trials.replace(data=list(map(self.modelled, trials.arrays)), channels=names)

    def restore(self, standard: np.ndarray) -> np.ndarray:
        """All channels in the user's units, from the kept ones in standardised units."""
        return self.scaling.restore(standard @ self.mixing.T)

    def holds_in(self, trials: Trials) -> bool:
        """Whether other data with these channels lie in it too, as far as a sample of them shows."""
        x = self.scaling.standardise(spaced_rows(trials.arrays, 200))
        x = x[~np.isnan(x).any(1)]
        errors = np.square(x - x @ self.reading.T @ self.mixing.T)
        return not len(x) or bool((np.median(errors, axis=0) < 100 * self.residual.max() + 1e-6).all())

    def notice(self, fitted: bool) -> Notice:
        """What it means for a model that is `fitted` to the kept channels, or else to all."""
        names = listed(self.channels[index] for index in self.dropped)
        text = (
            f"The {len(self.channels)} channels have rank {len(self.kept)}, as after a common average, ICA removal, "
            f"interpolation or a duplicate: {names} follows from the others. "
        )
        if not fitted:
            return Notice(text + "This model takes all as they are, and so counts some twice. Leave that out.", "rank")
        text += "Likelihoods are of those others, and its parameters are derived from theirs."
        if not self.turned and len(self.kept) > 2 and _is_projection(self.mixing, self.kept, self.scaling.scale):
            text += " Their noise is correlated by such a step, which counts against diagonal and factor models."
        return Notice(text, "rank")


def find_subspace(trials: Trials, scaling: Scaling, varying: np.ndarray, *, turning: bool) -> Subspace | None:
    """The subspace, if any of the `varying` channels is redundant. Later channels are dropped before earlier ones.

    Args:
        turning: Whether the kept channels may be mixed. A missing value is then no longer summed out exactly.
    """
    x, centre, null, varying = _null_space(trials.arrays, scaling, varying)
    if not null.shape[1]:
        return None
    dropped = np.flatnonzero(varying)[_pivots(null, scaling.scale[varying])]
    kept = np.setdiff1d(np.arange(trials.n_channels), dropped)
    sources = np.flatnonzero(varying[kept])
    mixing = np.eye(trials.n_channels)[:, kept]
    mixing[np.ix_(dropped, sources)] = np.linalg.lstsq(x[:, kept[sources]], x[:, dropped])[0].T
    residual = np.zeros(trials.n_channels)
    residual[dropped] = np.square(x - x[:, kept] @ mixing.T)[:, dropped].mean(0) + 1e-9
    # With these offsets no constant stands between the standardised channels.
    offset = scaling.offset + scaling.scale * (centre - mixing @ centre[kept])
    reading = np.eye(trials.n_channels)[kept]
    if turning and _is_projection(mixing, kept, scaling.scale):
        reading = _orthonormal_reading(mixing[dropped], kept, dropped, scaling.scale)
        reading /= np.where(varying[kept], (x @ reading.T).std(0), 1).clip(1e-3)[:, None]
        mixing = mixing @ np.linalg.inv(reading @ mixing)
    return Subspace(list(trials.channels), scaling._replace(offset=offset), kept, mixing, reading, residual)


def _is_projection(mixing: np.ndarray, kept: np.ndarray, scale: np.ndarray) -> bool:
    """A copy or an interpolation is a weighted mean of other channels, and anything else is taken to be this."""
    return not np.allclose((mixing * scale[:, None] / scale[kept]).sum(1), 1, atol=0.05)


def _orthonormal_reading(follow: np.ndarray, kept: np.ndarray, dropped: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """If B gives the dropped channels from the kept, the root of I + B'B is I + B' f(BB') B."""
    # Projections are orthogonal in the user's units, unless those are of different kinds.
    scale = scale / scale.max() if scale.max() < _ONE_UNIT * scale.min() else np.ones_like(scale)
    unscaled = follow * scale[dropped, None] / scale[kept]
    squares, directions = np.linalg.eigh(unscaled @ unscaled.T)
    taken = unscaled.T @ (directions / (1 + np.sqrt(1 + squares))) @ directions.T
    reading = np.eye(len(scale))[kept]
    reading[:, dropped] = taken * scale[dropped] / scale[kept, None]
    return reading


def ranks_within_groups(trials: Trials, scaling: Scaling, varying: np.ndarray) -> list[Notice]:
    """A warning if groups lie in subspaces of their own, as when each subject has other components removed."""
    groups = [] if trials.groups is None else trials.groups.astype(str).tolist()
    lower = []
    for group in dict.fromkeys(groups) if len(set(groups)) > 1 else ():
        arrays = [array for array, own in zip(trials.arrays, groups, strict=True) if own == group]
        if _null_space(arrays, scaling, varying)[2].shape[1]:
            lower.append(group)
    text = (
        f"Group {listed(lower)} has a lower rank than the data as a whole, as when each subject has other components "
        "removed or channels interpolated. States can then gain by telling groups apart, and models with full "
        "covariances gain most. Use channels or components that are independent in every group."
    )
    return [Notice(text, "rank")] if lower else []


def _null_space(arrays: Sequence[np.ndarray], scaling: Scaling, varying: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centred standardised samples, their centre, the directions that hold no signal, and the channels they span."""
    n_channels = int(varying.sum())
    if n_channels >= 2 and sum(map(len, arrays)) >= n_channels + _SPARE_ROWS:
        rows = spaced_rows(arrays, max(_MOST_ROWS, 2 * n_channels))
        for among in _seen_together(scaling.standardise(rows), varying):
            complete = rows[~np.isnan(rows[:, among]).any(1)]
            found = _empty_directions(np.where(np.isnan(complete), scaling.offset, complete), scaling, among)
            if found is not None and found[2].shape[1]:
                return *found, among
    return np.zeros(0), np.zeros(0), np.zeros((0, 0)), varying


def _seen_together(x: np.ndarray, varying: np.ndarray) -> Iterator[np.ndarray]:
    """All the channels and, if few samples are complete, those of the commonest pattern and then near duplicates."""
    yield varying
    seen = ~np.isnan(x) & varying
    if (seen == varying).all(1).sum() >= varying.sum() + _SPARE_ROWS:
        return
    patterns, counts = np.unique(seen[seen.sum(1) > 1], axis=0, return_counts=True)
    yield from patterns[np.argsort(-counts, kind="stable")[:3]]
    x = np.where(seen, x, 0)
    squares = np.square(x).T @ seen
    alike = np.square(x.T @ x) > 0.99 * squares * squares.T
    yield alike.sum(1) > 1


def _empty_directions(raw: np.ndarray, scaling: Scaling, varying: np.ndarray) -> tuple[np.ndarray, ...] | None:
    n_channels = int(varying.sum())
    x = scaling.standardise(raw)
    x = x[(np.abs(x[:, varying]) < _GROSS).all(1)]
    # Repeats, as in a flat stretch or in sparse counts, show no new direction.
    if n_channels < 2 or len(np.unique(x @ np.sqrt(np.arange(2, len(varying) + 2)))) < n_channels + _SPARE_ROWS:
        return None
    centre = x.mean(0)
    x -= centre
    # A channel that is still in these samples, as a sparse unit may be, depends on no other.
    own = x[:, varying]
    covariance = own.T @ own / len(own) + np.diag(np.ptp(own, axis=0) == 0)
    if np.linalg.eigvalsh(covariance)[0] > _ROUNDED[0]:
        return None
    variances, directions = np.linalg.eigh(covariance)
    variances = np.maximum(variances, _EXACT / _UNEXPLAINED[1] ** 0.5)
    rounding = np.square(directions.T) @ (np.square(_steps(raw) / scaling.scale) / 12)[varying]
    low, gap = variances[:-1], variances[1:] / variances[:-1]
    rounded = (low < _ROUNDED[0]) & (gap > _ROUNDED[1]) & (low < 2 * rounding[:-1])
    empty = (low < _EXACT) | ((low < _UNEXPLAINED[0]) & (gap > _UNEXPLAINED[1])) | rounded
    return x, centre, directions[:, : np.flatnonzero(empty).max(initial=-1) + 1]


def _steps(x: np.ndarray) -> np.ndarray:
    """What each channel's values seem to be rounded to: half precision, single precision, or a fixed step."""
    differences = np.diff(np.sort(x, axis=0), axis=0)
    step = np.where(differences > 0, differences, np.inf).min(0, initial=np.inf)
    step[np.isinf(step)] = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for kind in (np.float32, np.float16):
            rounded = x.astype(kind)
            spacing = np.sqrt(np.square(np.spacing(rounded).astype(float)).mean(0))
            step = np.where((rounded == x).all(0), np.maximum(step, spacing), step)
    return step


def _pivots(null: np.ndarray, scale: np.ndarray) -> list[int]:
    """A channel for each direction, among those that the rest determine well.

    In the user's units, an interpolated channel outweighs its sources, and the channels of an average or the two of a
    duplicate weigh the same. So the last of the heaviest is taken.
    """
    chosen = []
    for _ in range(null.shape[1]):
        weights = np.linalg.norm(null, axis=1)
        unscaled = np.where(weights > 0.2 * weights.max(), weights / scale, 0)
        chosen.append(index := int(np.flatnonzero(unscaled > 0.8 * unscaled.max())[-1]))
        null = null - np.outer(null @ null[index], null[index]) / weights[index] ** 2
    return sorted(chosen)
