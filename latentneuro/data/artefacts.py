"""Finding samples that lie far outside all the rest, and saying where they are."""

from typing import NamedTuple

import numpy as np

from ..errors import Notice, listed
from .chunks import pieces
from .trials import Trials

_TAIL = 0.02  # the bulk of a channel leaves out this share at each end, so a state with more is no outlier
_WIDTHS = 1.5  # of the bulk, beyond its ends: 8 standard deviations of a Gaussian
_FEWEST_VALUES = 20  # different ones in the bulk; with fewer, as in counts, a rare value is ordinary
_MOST_SHOWN = 4
_MOST_KEPT = 10_000


class Fences(NamedTuple):
    """Each channel's gross outliers lie outside these, in the user's units."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, sample: np.ndarray) -> "Fences":
        """From `(rows, channels)` with NaN in gaps."""
        ordered, channels = np.sort(sample, axis=0), np.arange(sample.shape[1])
        counts = (~np.isnan(sample)).sum(0)
        cut = np.ceil(_TAIL * counts).astype(int).clip(max=len(sample) - 1)
        low, high = ordered[cut, channels], ordered[counts - 1 - cut, channels]
        inner = (ordered[:-1] >= low) & (ordered[1:] <= high)
        width = np.where((inner & (np.diff(ordered, axis=0) > 0)).sum(0) >= _FEWEST_VALUES, high - low, np.inf)
        return cls(low - _WIDTHS * width, high + _WIDTHS * width)

    def outside(self, x: np.ndarray) -> np.ndarray:
        return (x < self.low) | (x > self.high)


class Artefacts(NamedTuple):
    """The samples in which any channel is a gross outlier."""

    fences: Fences
    n_samples: int
    places: np.ndarray  # (sample, 2): the trial and position of each, or of the first many
    channels: np.ndarray  # whether each has any

    @classmethod
    def find(cls, trials: Trials, fences: Fences) -> "Artefacts":
        count, places, channels = 0, [np.zeros((0, 2), int)], np.zeros(trials.n_channels, bool)
        for index, array in enumerate(trials.arrays):
            for start, piece in pieces(array):
                if (outside := fences.outside(piece)).any():
                    rows = start + np.flatnonzero(outside.any(1))
                    places.append(np.column_stack([np.full(len(rows), index), rows])[: max(_MOST_KEPT - count, 0)])
                    channels |= outside.any(0)
                    count += len(rows)
        return cls(fences, count, np.concatenate(places), channels)

    def notice(self, trials: Trials) -> Notice:
        """It names the longest runs of them, in the order of the recording."""
        breaks = np.flatnonzero((np.diff(self.places, axis=0) != (0, 1)).any(1)) + 1
        runs = np.split(self.places, breaks)
        longest = sorted(sorted(range(len(runs)), key=lambda index: -len(runs[index]))[:_MOST_SHOWN])
        where = "; ".join(_span(runs[index], trials) for index in longest)
        more = "; and elsewhere" if len(runs) > _MOST_SHOWN else ""
        names = listed(np.array(trials.channels, dtype=object)[self.channels], 4)
        samples = (
            "1 sample is a gross outlier" if self.n_samples == 1 else f"{self.n_samples:,} samples are gross outliers"
        )
        text = (
            f"{samples} in channel {names}: {where}{more}. A few such samples can take a state, decide a comparison "
            'and stall NUTS. If they are artefacts, set them to NaN or crop them; otherwise try tails="student".'
        )
        return Notice(text, "outliers")


def _span(run: np.ndarray, trials: Trials) -> str:
    ends = list(dict.fromkeys([int(run[0, 1]), int(run[-1, 1])]))
    text = f"trial {run[0, 0]}, sample {'-'.join(map(str, ends))}"
    if trials.sfreq:
        text += f" ({' to '.join(f'{trials.tmin + end / trials.sfreq:.6g}' for end in ends)} s)"
    return text
