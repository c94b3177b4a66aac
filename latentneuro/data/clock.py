"""Sampling rates from time stamps, and events from labels that change over time."""

import logging
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, listed, warn

_log = logging.getLogger("latentneuro")
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
_MOST_MISSING = 0.9
_PAUSE = 10


class Event(NamedTuple):
    """A marked moment or stretch, in seconds from the first sample of its trial."""

    onset: float
    duration: float
    label: str


def seconds_in_unit(name: str) -> float | None:
    """1 for a name such as "time", 0.001 for "Time (ms)", and None for a name that is not a time's."""
    match = re.fullmatch(r"(?:time[ _]?stamps?|times?|t(?![^\W_]))[\W_]*(\w*)\W*", name.strip().casefold())
    return _SECONDS.get(match[1]) if match else None


def stamped_samples(
    stamps: Sequence[np.ndarray], what: str, sfreq: float | None
) -> tuple[list[np.ndarray], float | None]:
    """The sample number of each time stamp of each trial, and the rate that the stamps give.

    Stamps may be rounded, or jitter by under half a sample. Skipped samples leave gaps in the numbers. Uneven stamps
    are refused unless `sfreq` is known; then they are taken as even, and give no rate.
    """
    # Coarsely rounded stamps can look like skipped samples; a known rate tells them apart.
    if sfreq and all(np.abs((times - times[0]) * sfreq - np.arange(len(times))).max() < 0.9 for times in stamps):
        return [np.arange(len(times)) for times in stamps], sfreq
    try:
        numbers, rate = _grid(stamps, what)
    except InputError:
        if sfreq is None or any((np.diff(times) < 0).any() for times in stamps):
            raise
        warn(f"{what} is not evenly spaced. The samples are taken as evenly spaced at {sfreq:g} Hz.")
        return [np.arange(len(times)) for times in stamps], None
    if skipped := sum(number[-1] + 1 - len(number) for number in numbers):
        warn(f"{what} skips {skipped} samples, which are treated as missing.")
    if sfreq is None and rate is not None:
        _log.info("%s gives a rate of %g Hz. If its unit is another, give sfreq=.", what, rate)
    return numbers, rate


def timing(stamps: Sequence[np.ndarray], what: str, sfreq: float | None) -> tuple[list[np.ndarray], dict[str, Any]]:
    """The sample numbers, and what the stamps say of `sfreq`, `tmin` and `onsets`."""
    numbers, rate = stamped_samples(stamps, what, sfreq)
    facts: dict[str, Any] = {"sfreq": sfreq or rate}
    # Beside a known rate, the stamps may count milliseconds or samples.
    scale = rate / sfreq if rate and sfreq and not np.isclose(rate, sfreq, rtol=0.01) else 1.0
    starts, ends = (scale * np.nan_to_num([times[at] for times in stamps]) for at in (0, -1))
    if np.ptp(starts) * (facts["sfreq"] or 1) < 0.5:
        facts["tmin"] = float(starts[0])
    elif (starts[1:] > ends[:-1]).all():
        facts["onsets"] = starts
    else:
        warn(f"The trials start at different times ({listed(starts, 3)} s). Time is counted from each one's start.")
    return numbers, facts


def _grid(stamps: Sequence[np.ndarray], what: str) -> tuple[list[np.ndarray], float | None]:
    steps = [np.diff(times) for times in stamps]
    for times, step in zip(stamps, steps, strict=True):
        if not np.isfinite(times).all():
            raise InputError(f"{what} is missing at sample {np.argmin(np.isfinite(times))}.")
        if (step <= 0).any():
            at = np.argmax(step <= 0)
            raise InputError(
                f"{what} does not increase: {times[at]:g} is followed by {times[at + 1]:g}. Each sample of a trial "
                "needs its own, later time; a table of several trials needs a trial column."
            )
    every = np.concatenate(steps)
    if not every.size:
        return [np.zeros(1, int) for _ in stamps], None
    middle = np.quantile(every, 0.5, method="lower")
    single = every[every < 1.55 * middle]
    usual = single.mean()
    numbers = [np.concatenate([[0], np.cumsum(np.maximum(np.rint(step / usual), 1))]).astype(int) for step in steps]
    n_steps = sum(number[-1] for number in numbers)
    period = sum(times[-1] - times[0] for times in stamps) / n_steps
    drift = max(np.abs(times - times[0] - period * number).max() for times, number in zip(stamps, numbers, strict=True))
    # A few skipped samples leave a whole number of steps, as nearly as single steps agree. A pause can be any length.
    skips = every[(every >= 1.55 * middle) & (every < _PAUSE * usual)] / usual
    ragged = (np.abs(skips - np.rint(skips)) > np.ptp(single) / usual + 0.1).any()
    if ragged or drift > 0.5 * period or every.size < (1 - _MOST_MISSING) * n_steps:
        raise InputError(
            f"{what} is not evenly spaced: its steps run from {every.min():g} to {every.max():g} s. Resample the "
            "data, or give sfreq= to take the samples as evenly spaced."
        )
    return numbers, _roundest(1 / period, max(drift / (period * max(number[-1] for number in numbers)), 1e-9))


def _roundest(rate: float, uncertainty: float) -> float:
    """The rate with the fewest digits that the stamps allow: 256, not 255.9987."""
    candidates = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate / rate - 1) <= uncertainty)


def on_grid(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Put rows at their sample numbers, with NaN in the gaps."""
    if numbers[-1] + 1 == len(values):
        return values
    filled = np.full((numbers[-1] + 1, values.shape[1]), np.nan)
    filled[numbers] = values
    return filled


def runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal values starts, and where the next does."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    return starts, np.append(starts[1:], len(values))


def label_text(label: object) -> str:
    """A label as text: 7.0 is "7", and a missing one is empty."""
    if isinstance(label, float | np.floating):
        return "" if np.isnan(label) else f"{label:.15g}"
    return "" if label is None else str(label).strip()


def events_from_labels(labels: np.ndarray, sfreq: float | None, numbers: np.ndarray | None = None) -> list[Event]:
    """One event for each run of a label given at every sample. With no rate, times are counted in samples."""
    numbers = np.arange(len(labels)) if numbers is None else numbers
    rate = sfreq or 1.0
    return [
        Event(float(numbers[start] / rate), float((numbers[stop - 1] + 1 - numbers[start]) / rate), text)
        for start, stop in zip(*runs(labels), strict=True)
        if (text := label_text(labels[start]))
    ]
