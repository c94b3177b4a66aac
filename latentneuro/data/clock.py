"""Events, the units of time, and samples on an even grid."""

import re
from typing import NamedTuple

import numpy as np

_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}


class Event(NamedTuple):
    """A marked moment or stretch, in seconds from the first sample of its trial."""

    onset: float
    duration: float
    label: str


def seconds_in_unit(name: str) -> float | None:
    """1 for a name such as "time", 0.001 for "Time (ms)", and None for a name that is not a time's."""
    match = re.fullmatch(r"(?:time[ _]?stamps?|times?|t(?![^\W_]))[\W_]*(\w*)\W*", name.strip().casefold())
    return _SECONDS.get(match[1]) if match else None


def states_unit(name: str) -> bool:
    """Whether the name of a time says what it counts."""
    return re.fullmatch(r"(time[ _]?stamps?|times?|t)\W*", name.strip().casefold()) is None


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
