"""Spike trains as the arguments of `Trials`: where the bins lie, and what became of spikes that are in none."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.memory import check_memory
from ..errors import InputError, check_number, listed, warn
from .counting import Windows, bin_of, in_windows
from .stretches import as_parts, point_out_pauses, shared_out
from .trains import Spikes, seconds

FINE_RATE = 1000.0  # bins a second, for counts that are to be cut and binned again
USUAL_WIDTH = 0.1  # seconds

_log = logging.getLogger("latentneuro")
_SILENCE = 10.0, 1000  # seconds, and mean intervals, without any spike that suggest a pause
_WIDE = 10.0, 200  # seconds in a bin, and bins, that suggest a width in milliseconds
_STRAY = 1e4  # seconds without any spike, from which those beyond are taken for a mistake


def rate_of_bins(bin_width: Any) -> float:
    width = _moment(bin_width, "bin_width")
    check_number("bin_width", width, above=0)
    return 1 / width


def usual_rate(advice: str) -> float:
    """For spikes that are about to be modelled, where nobody chose their bins."""
    warn(f"No bin width was given, so spikes are counted in bins of {USUAL_WIDTH:g} s. {advice}.", "bin_width")
    return 1 / USUAL_WIDTH


def recordings(
    parts: Sequence[Spikes], rate: float, start: Any = None, stop: Any = None, **storage: Any
) -> dict[str, Any]:
    """A trial for each recorded span of each part, from `start` to `stop` where they are given."""
    start, stop = (None if time is None else _moment(time, name) for name, time in (("start", start), ("stop", stop)))
    if start is not None and stop is not None and start >= stop:
        raise InputError(f"start must be before stop, but they are {start:g} and {stop:g} s.")
    spans = [_spans(part, rate, start, stop) for part in parts]
    _check_size(sum(np.diff(own).sum() for own in spans) * rate, len(parts[0].names), rate)
    windows = [Windows.of(own, rate, closed=True) for own in spans]
    filled = np.concatenate([own.lengths for own in windows]) > 0
    if not filled.any():
        raise InputError(
            f"Less than one bin of {1 / rate:g} s was recorded in the time asked for. Both are in seconds."
        )
    arrays = _arrays(parts, windows, rate, **storage)
    if 1 / rate >= _WIDE[0] and (n_bins := sum(map(len, arrays))) < _WIDE[1]:
        warn(f"The bin width is in seconds, and at {1 / rate:g} s the number of bins is only {n_bins}.", "bin_width")
    if n_short := sum(int(np.sum((own.lengths == 0) & (own.stops > own.starts))) for own in windows):
        warn(f"Dropped {n_short} of {len(filled)} stretches that are shorter than {1 / rate:g} s.", "pauses")
    onsets = np.concatenate([own.starts for own in windows])[filled]
    facts = {"data": [arrays[at] for at in np.flatnonzero(filled)], **as_parts(onsets)}
    if all(part.labels is not None for part in parts):
        labels = [label for part in parts for label in part.labels or ()]
        facts["labels"] = [labels[at] for at in np.flatnonzero(filled)]
    elif len(parts) == 1 and len(onsets) > 1:
        point_out_pauses(onsets[1:])
        facts |= {"tmin": onsets[0], "elapsed": onsets - onsets[0], "origins": np.full(len(onsets), onsets[0])}
    if any(part.events for part in parts):
        facts["events"] = [
            events
            for part, own in zip(parts, windows, strict=True)
            if (kept := own.lengths > 0).any()
            for events in shared_out(part.events, own.starts[kept], own.lengths[kept], rate)
        ]
    return facts | {"sfreq": rate, "channels": parts[0].names, "unit": "spikes"}


def around_events(spikes: Spikes, rate: float, events: Any, window: Any) -> dict[str, Any]:
    """A trial for each event, with time 0 at the event."""
    if events is None or window is None:
        raise InputError("Give events and window together: the events' times, and (start, stop) in seconds from each.")
    moments, span = np.atleast_1d(seconds(events, "events")), seconds(window, "window")
    if moments.ndim != 1 or not moments.size:
        raise InputError(f"events has shape {moments.shape}. Give one time for each trial, or spans as intervals.")
    if span.shape != (2,) or not np.isfinite(span).all() or span[0] >= span[1]:
        raise InputError(f"window must be two numbers, its start and then its end, not {window!r}.")
    spans = _checked(moments[:, None] + span, "events", len(spikes.names), rate)
    # From the window itself, so that round-off in the events' times cannot make the trials unequal.
    windows = Windows.of(spans, rate)._replace(lengths=np.full(len(spans), bin_of(span[1], span[0], rate)))
    return _trials(spikes, windows, rate) | {"tmin": float(span[0])}


def in_intervals(spikes: Spikes, rate: float, intervals: Any) -> dict[str, Any]:
    """A trial for each `(start, stop)`, timed from its start."""
    spans = np.atleast_2d(seconds(intervals, "intervals"))
    if spans.ndim != 2 or spans.shape[1] != 2 or not spans.size:
        raise InputError(f"intervals has shape {spans.shape}. Give a row of (start, stop) in seconds for each trial.")
    return _trials(spikes, Windows.of(_checked(spans, "intervals", len(spikes.names), rate), rate), rate)


def whole_bins(first: float, last: float, rate: float) -> tuple[float, float]:
    """The span of the bins that hold two moments. Time 0 is an edge."""
    return float(bin_of(first, 0.0, rate) / rate), float((bin_of(last, 0.0, rate) + 1) / rate)


def recorded_span(spikes: Spikes, rate: float) -> tuple[float, float]:
    """For spikes that do not say when the recording began and ended."""
    first, last = spikes.extent()
    _check_size((last - first) * rate, 1, rate)
    longest = _longest_silence(spikes, -np.inf, np.inf)
    # A clock that began long before the first spike says nothing of the time between.
    return whole_bins(0.0 if 0 <= first <= max(1.0, 2 * longest) else first, last, rate)


def _moment(value: Any, name: str) -> float:
    if hasattr(value, "dtype") and np.size(value) == 1:
        value = seconds(value, name).item()
    check_number(name, value)
    return float(value)


def _spans(spikes: Spikes, rate: float, start: float | None, stop: float | None) -> np.ndarray:
    if spikes.spans is not None:
        spans = np.clip(spikes.spans, -np.inf if start is None else start, np.inf if stop is None else stop)
        if stop is None and not spikes.held and any(train.size for train in spikes.trains):
            spans[-1, 1] = _past(spikes, spans[-1], rate)
        return spans
    if start is None and stop is None:
        return np.array([recorded_span(spikes, rate)])
    first, last = spikes.extent()
    if (start is not None and start > last) or (stop is not None and stop < first):
        raise _elsewhere(spikes)
    if start is None:
        start = recorded_span(spikes._replace(trains=[train[train <= stop] for train in spikes.trains]), rate)[0]
    else:
        _longest_silence(spikes, start, np.inf if stop is None else stop)
    if stop is None:
        _check_size((last - start) * rate, 1, rate)
        stop = _past(spikes, np.array([start, last]), rate)
    return np.array([[start, stop]])


def _elsewhere(spikes: Spikes) -> InputError:
    return InputError(
        "No spike lies in the time asked for: the spikes run from {:.10g} to {:.10g} s. Check that both are in "
        "seconds, and on the same clock.".format(*spikes.extent())
    )


def _past(spikes: Spikes, span: np.ndarray, rate: float) -> float:
    """The end of a span. One that merely ends at the last spike goes on to the end of that spike's bin."""
    if span[1] != spikes.extent()[1]:
        return float(span[1])
    return float(span[0] + (bin_of(span[1], span[0], rate) + 1) / rate)


def _longest_silence(spikes: Spikes, start: float, stop: float) -> float:
    """The longest time without any spike, with a word about it if it is unlikely to have been recorded."""
    times = np.concatenate(spikes.trains)
    times = np.sort(times[(times >= start) & (times <= stop)])
    if len(times) < 2:
        return 0.0
    at = int(np.argmax(np.diff(times)))
    gap = times[at + 1] - times[at]
    rest = times[-1] - times[0] - gap
    text = f"No unit fires between {times[at]:.10g} and {times[at + 1]:.10g} s"
    if gap > max(_STRAY, 10 * rest):
        raise InputError(f"{text}, which is nearly all of the time. Remove the stray times, or count each part alone.")
    if gap > max(_SILENCE[0], _SILENCE[1] * rest / len(times)) and len(times) > 100:
        warn(
            f"{text}, and those bins count as silence. If the recording was paused, keep one side (--window), or give "
            "Trials.from_spikes the intervals that were recorded.",
            "pauses",
        )
        return 0.0
    return float(gap)


def _checked(spans: np.ndarray, what: str, n_units: int, rate: float) -> np.ndarray:
    if (unknown := np.flatnonzero(~np.isfinite(spans).all(1))).size:
        raise InputError(f"{what} has no finite time for trial {listed(unknown)}. Leave such trials out.")
    _check_size(np.abs(np.diff(spans)).sum() * rate, n_units, rate)
    return spans


def _check_size(n_bins: float, n_units: int, rate: float) -> None:
    work = f"Counting spikes over {n_bins / rate:,.0f} s in {n_bins:,.0f} bins of {1 / rate:g} s"
    check_memory(work, n_bins * n_units, "Check that all times are in seconds, choose wider bins")


def _trials(spikes: Spikes, windows: Windows, rate: float) -> dict[str, Any]:
    if (short := np.flatnonzero(windows.lengths < 1)).size:
        at = short[0]
        raise InputError(
            f"Trial {at} runs from {windows.starts[at]:.10g} to {windows.stops[at]:.10g} s, which holds no whole bin "
            f"of {1 / rate:g} s. Leave it out, or choose narrower bins."
        )
    if spikes.spans is not None and not spikes.held:
        spikes = spikes._replace(held=[spikes.spans] * len(spikes.names))
    arrays = _arrays([spikes], [windows], rate)
    first, last = spikes.extent()
    if not spikes.held and (beyond := np.flatnonzero((windows.stops <= first) | (windows.starts > last))).size:
        warn(
            f"Trial {listed(beyond)} lies outside the spikes, which run from {first:.10g} to {last:.10g} s, and counts "
            "as silence. If it was not recorded, leave it out.",
            "clock",
        )
    return {"data": arrays, "sfreq": rate, "onsets": windows.starts, "channels": spikes.names, "unit": "spikes"}


def _arrays(parts: Sequence[Spikes], windows: Sequence[Windows], rate: float, **storage: Any) -> list[np.ndarray]:
    found = [in_windows(part.trains, part.held, own, rate, **storage) for part, own in zip(parts, windows, strict=True)]
    total = sum(len(train) for part in parts for train in part.trains)
    if not total:
        raise InputError("There is no signal: the units have no spikes.")
    if (outside := sum(counts.n_outside for counts in found)) == total:
        raise _elsewhere(next(part for part in parts if any(map(len, part.trains))))
    if outside:
        _log.info("%s of %s spikes lie outside the time asked for.", f"{outside:,}", f"{total:,}")
    if partial := sum(counts.n_partial for counts in found):
        warn(
            f"Left out {partial:,} of {total:,} spikes, which lie in the partial bin at the edge of a trial or a "
            f"recording. It is shorter than {1 / rate:g} s, so its counts would be too low.",
            "uncounted_spikes",
        )
    arrays = [array for counts in found for array in counts.arrays]
    if any(part.held for part in parts) and any(np.isnan(array).any() for array in arrays):
        warn("The bins outside the time in which a unit was recorded are treated as missing.", "bad_data")
    return arrays
