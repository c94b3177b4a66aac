"""Channels that are linear functions of the others, as after a common average, ICA removal or interpolation.

Such data have no density over all their channels: a model's score would be set by its variance floor. So models are
fitted to, and scored on, as many channels as the rank, and the others follow from those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import Notice, listed
from .chunks import columns
from .sampling import spaced_rows
from .scaling import Scaling
from .trials import Trials

_MOST_ROWS = 4000
_SPARE_ROWS = 10  # more than channels; with fewer, any data look rank-deficient
_GROSS = 50.0  # standard deviations; a shared artefact this large would make channels look alike
# Variances of directions, where each channel's is 1.
_EXACT = 1e-10
_UNEXPLAINED = 1e-6, 300.0  # below the first, and that many times below the next
_ROUNDED = 1e-2, 10.0  # the same, for a variance that the rounding of the values explains


class Subspace(NamedTuple):
    """How all the channels follow from those that are kept."""

    channels: list[str]  # all
    scaling: Scaling  # of all
    kept: np.ndarray  # indices
    mixing: np.ndarray  # (all, kept), between standardised values
    residual: np.ndarray  # (all,) the standardised variance that this leaves; 0 for a kept channel

    @property
    def dropped(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.channels)), self.kept)

    @property
    def unmixing(self) -> np.ndarray:
        """The kept channels from all, `(kept, all)`. Of the many matrices that do so, the one that favours none."""
        return np.linalg.pinv(self.mixing)

    @property
    def kept_scaling(self) -> Scaling:
        return self.scaling._replace(offset=self.scaling.offset[self.kept], scale=self.scaling.scale[self.kept])

    def reduced(self, trials: Trials) -> Trials:
        kept = self.kept.tolist()
        return trials.replace(
            data=[columns(array, kept) for array in trials.arrays], channels=[self.channels[index] for index in kept]
        )

    def restore(self, standard: np.ndarray) -> np.ndarray:
        """All channels in the user's units, from the kept ones in standardised units."""
        return self.scaling.restore(standard @ self.mixing.T)

    def holds_in(self, trials: Trials) -> bool:
        """Whether other data with these channels lie in it too, as far as a sample of them shows."""
        x = self.scaling.standardise(_complete_rows(trials.arrays, 200))
        errors = np.square(x - x[:, self.kept] @ self.mixing.T)
        return not len(x) or bool((np.median(errors, axis=0) < 100 * self.residual + 1e-6).all())

    def notice(self, fitted: bool) -> Notice:
        """What it means for a model that is `fitted` to the kept channels, or else to all."""
        names = listed(self.channels[index] for index in self.dropped)
        text = (
            f"The {len(self.channels)} channels have rank {len(self.kept)}, as after a common average, ICA removal, "
            f"interpolation or a duplicate: {names} follows from the others. "
        )
        if fitted:
            return Notice(text + "Likelihoods are of those others, and its parameters are derived from theirs.", "rank")
        return Notice(text + "This model takes all as they are, and so counts some twice. Leave that out.", "rank")


def find_subspace(trials: Trials, scaling: Scaling, varying: np.ndarray) -> Subspace | None:
    """The subspace, if any of the `varying` channels is redundant. Later channels are dropped before earlier ones."""
    x, centre, null = _null_space(trials.arrays, scaling, varying)
    if not null.shape[1]:
        return None
    dropped = np.flatnonzero(varying)[_pivots(null)]
    kept = np.setdiff1d(np.arange(trials.n_channels), dropped)
    sources = np.flatnonzero(varying[kept])
    mixing = np.eye(trials.n_channels)[:, kept]
    mixing[np.ix_(dropped, sources)] = np.linalg.lstsq(x[:, kept[sources]], x[:, dropped])[0].T
    residual = np.zeros(trials.n_channels)
    residual[dropped] = np.square(x - x[:, kept] @ mixing.T)[:, dropped].mean(0) + 1e-9
    # With these offsets no constant stands between the standardised channels.
    offset = scaling.offset + scaling.scale * (centre - mixing @ centre[kept])
    return Subspace(list(trials.channels), scaling._replace(offset=offset), kept, mixing, residual)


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


def _complete_rows(arrays: Sequence[np.ndarray], most: int) -> np.ndarray:
    rows = spaced_rows(arrays, most)
    return rows[~np.isnan(rows).any(1)]


def _null_space(arrays: Sequence[np.ndarray], scaling: Scaling, varying: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centred standardised samples, their centre, and the directions among the varying channels that hold no signal."""
    n_channels = int(varying.sum())
    none = np.zeros(0), np.zeros(0), np.zeros((n_channels, 0))
    if n_channels < 2 or sum(map(len, arrays)) < n_channels + _SPARE_ROWS:
        return none
    raw = _complete_rows(arrays, max(_MOST_ROWS, 2 * n_channels))
    x = scaling.standardise(raw)
    x = x[(np.abs(x[:, varying]) < _GROSS).all(1)]
    # Repeats, as in a flat stretch or in sparse counts, show no new direction.
    if len(np.unique(x @ np.sqrt(np.arange(2, len(varying) + 2)))) < n_channels + _SPARE_ROWS:
        return none
    centre = x.mean(0)
    x -= centre
    # A channel that is still in these samples, as a sparse unit may be, depends on no other.
    own = x[:, varying]
    covariance = own.T @ own / len(own) + np.diag(np.ptp(own, axis=0) == 0)
    if np.linalg.eigvalsh(covariance)[0] > _ROUNDED[0]:
        return none
    variances, directions = np.linalg.eigh(covariance)
    variances = np.maximum(variances, _EXACT / _UNEXPLAINED[1] ** 0.5)
    rounding = np.square(directions.T) @ (np.square(_steps(raw) / scaling.scale) / 12)[varying]
    low, gap = variances[:-1], variances[1:] / variances[:-1]
    rounded = (low < _ROUNDED[0]) & (gap > _ROUNDED[1]) & (low < 3 * rounding[:-1])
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


def _pivots(null: np.ndarray) -> list[int]:
    """A channel for each direction: the last of those that weigh enough in it for the rest to determine them well."""
    chosen = []
    for _ in range(null.shape[1]):
        weights = np.linalg.norm(null, axis=1)
        chosen.append(index := int(np.flatnonzero(weights > 0.6 * weights.max())[-1]))
        null = null - np.outer(null @ null[index], null[index]) / weights[index] ** 2
    return sorted(chosen)
