"""Time stamps: the rate that they give, the samples that they skip, and the pauses between them."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, listed, warn
from .stretches import point_out_pauses

_log = logging.getLogger("latentneuro")
_MOST_MISSING = 0.9
_PAUSE = 10  # samples
_LOST_PACKETS = 0.25  # seconds; a gap up to this that keeps to the grid is missing samples, and not a pause
_LATEST_ARRIVAL = 0.5  # seconds by which a wireless link may delay a sample
_ENOUGH_FOR_A_LINE = 100


def unbroken(times: np.ndarray) -> list[np.ndarray]:
    """The positions of the stamps of each stretch between pauses."""
    steps = np.diff(times)
    everything = np.arange(len(times))
    if len(steps) < 2 or not np.isfinite(steps).all():
        return [everything]
    middle = np.quantile(steps, 0.5, method="lower")
    single = steps[np.abs(steps - middle) < 0.55 * middle]
    if len(single) > 0.7 * len(steps):
        size = steps / single.mean()
        off_grid = np.abs(size - np.rint(size)) > np.ptp(single) / single.mean() + 0.1
        # Where stamps step back, they are times of arrival, and a late packet is no pause.
        long = (steps > _LATEST_ARRIVAL) if (steps <= 0).any() else (steps > _LOST_PACKETS) | off_grid
        pauses = (size > _PAUSE) & long
    else:
        usual = steps[steps <= np.quantile(steps, 0.98, method="lower")].mean()
        pauses = (steps > max(_PAUSE * usual, _LATEST_ARRIVAL)) & (usual > 0)
    return np.split(everything, 1 + np.flatnonzero(pauses))


def stamped_samples(
    stamps: Sequence[np.ndarray], what: str, sfreq: float | None
) -> tuple[list[np.ndarray], float | None]:
    """The sample number of each time stamp of each trial, and the rate that the stamps give.

    Stamps may be rounded, or jitter by under half a sample. Skipped samples leave gaps in the numbers.
    """
    # Coarsely rounded stamps can look like skipped samples; a known rate tells them apart.
    if sfreq and _displacement(stamps, sfreq) * sfreq < 0.9:
        return [np.arange(len(times)) for times in stamps], sfreq
    for times in stamps:
        if not np.isfinite(times).all():
            raise InputError(f"{what} is missing at sample {np.argmin(np.isfinite(times))}.")
    try:
        numbers, rate = _grid(stamps, what)
    except InputError:
        if (found := _off_grid(stamps, what, sfreq)) is None:
            raise
        numbers, rate = found
    if skipped := sum(number[-1] + 1 - len(number) for number in numbers):
        warn(f"{what} skips {skipped} samples, which are treated as missing.", "clock")
    if sfreq is None and rate is not None:
        _log.info("%s gives a rate of %g Hz. If its unit is another, give sfreq=.", what, rate)
    return numbers, rate


def timing(
    stamps: Sequence[np.ndarray],
    what: str,
    sfreq: float | None,
    *,
    unit_stated: bool = True,
    aligned: bool = False,
    owners: np.ndarray | None = None,
) -> tuple[list[np.ndarray], dict[str, Any]]:
    """The sample numbers, and the arguments of `Trials` that the stamps give.

    Args:
        aligned: The stamps are those of trials, whose time 0 may be an event.
        owners: For stretches, the recording of each.
    """
    numbers, rate = stamped_samples(stamps, what, sfreq)
    facts: dict[str, Any] = {"sfreq": sfreq or rate}
    if sfreq is None and not unit_stated:
        doubt_seconds(what, rate, sum(map(len, stamps)), stamps[0][0])
    scale = _seconds_in_a_unit(what, rate, sfreq, max(number[-1] for number in numbers))
    starts, ends = (scale * np.nan_to_num([times[at] for times in stamps]) for at in (0, -1))
    if owners is not None and len(set(owners)) < len(stamps):
        opening = starts[np.searchsorted(owners, owners)]
        point_out_pauses(starts[starts > opening])
        before = np.cumsum([0, *map(len, stamps[:-1])])
        stored = (before - before[np.searchsorted(owners, owners)]) / (facts["sfreq"] or 1)
        tmin = float(opening[0]) if np.ptp(opening) == 0 else 0.0
        return numbers, facts | {
            "tmin": tmin,
            "onsets": starts,
            "elapsed": starts - opening,
            "origins": starts - stored,
        }
    if np.ptp(starts) * (facts["sfreq"] or 1) < 0.5:
        facts["tmin"] = float(starts[0])
        if len(stamps) == 1 and not aligned:
            facts |= {"onsets": starts, "origins": starts}
    elif (starts[1:] > ends[:-1]).all():
        facts["onsets"] = starts
    elif aligned and facts["sfreq"] and starts.max() <= ends.min():
        facts["tmin"] = float(starts.min())
        numbers = [number + lead for number, lead in zip(numbers, leads(starts, facts["sfreq"]), strict=True)]
    else:
        warn(
            f"The trials start at different times ({listed(starts, 3)} s). Time is counted from each one's start.",
            "clock",
        )
    return numbers, facts


def leads(starts: np.ndarray, sfreq: float) -> np.ndarray:
    """How many missing samples to put before each trial, so that all have time 0 at the same sample."""
    warn(
        f"The trials start between {starts.min():g} and {starts.max():g} s. So that each keeps its own time 0, the "
        "later ones begin with missing samples.",
        "clock",
    )
    return np.rint((starts - starts.min()) * sfreq).astype(int)


def doubt_seconds(what: str, rate: float | None, count: int, start: float = 0.0) -> None:
    """Slow sampling or a baseline of minutes suggests milliseconds. Sleep, though, is scored every 30 s."""
    if rate is None or count < 50 or np.isclose(rate, 1 / 30):
        return
    if rate <= 1 or (rate <= 50 and start <= -100):
        warn(
            f"{what} is taken to be in seconds, which gives one sample every {1 / rate:g} s. If it is in "
            f"milliseconds, the rate is {1000 * rate:g} Hz; give the true rate as sfreq=.",
            "clock",
        )


def in_seconds(stamps: np.ndarray, unit: float, what: str) -> np.ndarray:
    """Stamps whose name gives `unit`. Computers' dates are told by their size: 1.6e12 is 2020 in milliseconds."""
    size = float(np.abs(stamps[:1]).sum()) * unit
    for finer, name in ((1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "nanoseconds")):
        if 1e9 < size / finer < 4e9 and unit == 1 and size > 1e11:
            warn(f"{what} is read as {name} since 1970, going by its size.", "clock")
            return stamps / finer
    return stamps * unit


def _seconds_in_a_unit(what: str, rate: float | None, sfreq: float | None, n_steps: int) -> float:
    """Beside a known rate, the stamps may count milliseconds or samples. Anything else contradicts it."""
    if not rate or not sfreq:
        return 1.0
    if np.isclose(rate, sfreq, rtol=0.01):
        if (drift := n_steps * abs(1 / rate - 1 / sfreq)) > max(1 / sfreq, 0.05):
            warn(
                f"{what} gives a rate of {rate:.8g} Hz. At the {sfreq:.8g} Hz that is used, the last sample is "
                f"{drift:.2g} s from its stamp.",
                "clock",
            )
        return 1.0
    if not np.isclose(sfreq / rate, [1e3, 1e6, 1e9, sfreq], rtol=0.01).any():
        warn(
            f"{what} gives a rate of {rate:g} Hz, which contradicts the {sfreq:g} Hz that is used. Nothing is "
            "resampled, so one of the two is wrong: check sfreq=.",
            "clock",
        )
    return rate / sfreq


def _displacement(stamps: Sequence[np.ndarray], rate: float) -> float:
    """The most seconds by which even spacing would move a sample."""
    return float(np.max([np.abs(times - times[0] - np.arange(len(times)) / rate).max() for times in stamps]))


def _off_grid(
    stamps: Sequence[np.ndarray], what: str, sfreq: float | None
) -> tuple[list[np.ndarray], float | None] | None:
    """Sample numbers for uneven stamps, where there is a sound way to give them."""
    if sfreq:
        nearest = [np.rint((times - times[0]) * sfreq).astype(int) for times in stamps]
        filled = sum(map(len, nearest)) / max(sum(number[-1] + 1 for number in nearest), 1)
        if all((np.diff(number) > 0).all() for number in nearest) and filled > 0.6:
            warn(f"{what} is not evenly spaced. Each sample is put at the nearest step of {sfreq:g} Hz.", "clock")
            return nearest, None
    rate = _rate_of_arrivals(stamps)
    if rate is None and (sfreq is None or any((np.diff(times) < 0).any() for times in stamps)):
        return None
    used = sfreq or rate or 1.0
    warn(
        f"{what} is not evenly spaced. The samples are taken as evenly spaced at {used:g} Hz, which puts some "
        f"{_displacement(stamps, used):.2g} s from their stamps.",
        "clock",
    )
    return [np.arange(len(times)) for times in stamps], rate


def _rate_of_arrivals(stamps: Sequence[np.ndarray]) -> float | None:
    """The rate of an even signal that was stamped as its packets arrived: the stamps stray, but not far."""
    longest = max(stamps, key=len)
    longest = longest - longest[0]
    if len(longest) < _ENOUGH_FOR_A_LINE or longest[-1] <= 0:
        return None
    period = np.polyfit(np.arange(len(longest)), longest, 1)[0]
    stray = _displacement(stamps, 1 / period) if period > 0 else np.inf
    if stray > min(_LATEST_ARRIVAL, 0.05 * longest[-1]):
        return None
    return roundest(1 / period, _displacement([longest], 1 / period) / longest[-1] / 4)


def _grid(stamps: Sequence[np.ndarray], what: str) -> tuple[list[np.ndarray], float | None]:
    steps = [np.diff(times) for times in stamps]
    for times, step in zip(stamps, steps, strict=True):
        if (step <= 0).any():
            at = np.argmax(step <= 0)
            rounded = " If the stamps are only rounded, give the true rate as sfreq=." * bool(step.min() == 0)
            raise InputError(
                f"{what} does not increase: {times[at]:.15g} is followed by {times[at + 1]:.15g}. Each sample of a "
                f"trial needs its own, later time; a table of several trials needs a trial column.{rounded}"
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
            f"{what} is not evenly spaced: its steps run from {every.min():g} to {every.max():g} s. "
            "Interpolate a signal to an even rate, and count spike times in bins. If the device sampled evenly and "
            "only the stamps stray, give its rate as sfreq=."
        )
    return numbers, roundest(1 / period, max(drift / (period * max(number[-1] for number in numbers)), 1e-9))


def roundest(rate: float, uncertainty: float) -> float:
    """The rate with the fewest digits that the stamps allow: 256, not 255.9987."""
    uncertainty = max(uncertainty, 1e-12)
    candidates = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate / rate - 1) <= uncertainty)
