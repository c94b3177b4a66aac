"""Neural data and kinematics side by side, with the trials laid end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.convert import as_trials
from ...data.matching import match_channels, match_rate, unnamed
from ...data.trials import Trials
from ...errors import InputError
from .alignment import aligned, later_by, raw_lag

_OWNER = "the decoder was calibrated on"


@dataclass(frozen=True, eq=False)
class Recording:
    neural: np.ndarray  # (samples, channels)
    states: np.ndarray  # (samples, states)
    first: np.ndarray  # (samples,): where a trial starts
    source: Trials  # the neural data as given, for their names, rate and groups
    state_names: list[str]

    @classmethod
    def of(cls, neural: Any, kinematics: Any) -> "Recording":
        """Check that the two belong together, and align them if they have clocks."""
        neural, kinematics = aligned(as_trials(neural), later_by(as_trials(kinematics), raw_lag(neural, kinematics)))
        if len(neural) != len(kinematics):
            raise InputError(f"The neural data have {len(neural)} trials, but the kinematics have {len(kinematics)}.")
        for trial in np.flatnonzero(neural.lengths != kinematics.lengths)[:1]:
            raise InputError(
                f"Trial {trial} has {neural.lengths[trial]} neural samples, but {kinematics.lengths[trial]} of "
                "kinematics. Bin both alike, with time as the first axis."
            )
        if neural.sfreq and kinematics.sfreq and not np.isclose(neural.sfreq, kinematics.sfreq):
            raise InputError(
                f"The neural data are sampled at {neural.sfreq:g} Hz, but the kinematics at {kinematics.sfreq:g} Hz. "
                "Bin both alike."
            )
        names = kinematics.channels
        if unnamed(names):
            names = [f"state{index}" for index in range(len(names))]
        source = neural if neural.sfreq or not kinematics.sfreq else neural.replace(sfreq=kinematics.sfreq)
        return cls(joined(neural), joined(kinematics), starts(neural.lengths), source, names)

    def part(self, chosen: np.ndarray) -> "Recording":
        """The samples of a mask. A new trial starts after each gap, so nothing links the samples on its two sides."""
        first = (self.first | ~np.roll(chosen, 1))[chosen]
        return replace(self, neural=self.neural[chosen], states=self.states[chosen], first=first)

    def matched(self, channels: Sequence[str], state_names: Sequence[str]) -> "Recording":
        """The same data with their columns in a decoder's order."""
        neural = self.neural[:, columns(self.source.channels, channels, "neural data")]
        return replace(self, neural=neural, states=self.states[:, columns(self.state_names, state_names, "kinematics")])


def joined(trials: Trials) -> np.ndarray:
    return np.concatenate(trials.arrays, dtype=np.float64)


def starts(lengths: np.ndarray) -> np.ndarray:
    first = np.zeros(lengths.sum(), bool)
    first[np.cumsum(lengths) - lengths] = True
    return first


def split(values: np.ndarray, first: np.ndarray) -> list[np.ndarray]:
    """One array for each trial."""
    return np.split(values, np.flatnonzero(first)[1:])


def delayed(values: np.ndarray, first: np.ndarray, lags: np.ndarray | int) -> np.ndarray:
    """Each column as it was `lags` samples earlier, or NaN where that is before its trial."""
    if not np.any(lags):
        return values
    index = np.arange(len(values))[:, None]
    opening = np.maximum.accumulate(np.where(first[:, None], index, 0))
    earlier = index - lags
    return np.where(earlier >= opening, np.take_along_axis(values, np.maximum(earlier, 0), axis=0), np.nan)


def columns(given: Sequence[str], wanted: Sequence[str], what: str) -> list[int]:
    """Where each of a decoder's columns is."""
    return match_channels(given, wanted, _OWNER, what, strict=True, noun="columns")


def check_rate(calibrated: float | None, given: float | None) -> None:
    match_rate(given, calibrated, _OWNER, strict=True)
