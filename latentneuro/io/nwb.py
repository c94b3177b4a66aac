"""NWB files, through pynwb: time series, sorted units and interval tables."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..data.channels import choose_channels
from ..data.chunks import gather
from ..data.clock import Event, label_text, stamped_samples
from ..data.trials import Trials
from ..errors import InputError, listed
from .options import Options

_log = logging.getLogger("latentneuro")
_SPIKE_RATE = 1000.0
_LABEL_COLUMNS = ("label", "condition", "trial_type")
_NAME_COLUMNS = ("label", "channel_name", "unit_name")


def read(path: Path, options: Options) -> Trials:
    with _opened(path) as file:
        sources = _sources(file)
        name = _choose(sources, options.variable)
        events = _events(file, options)
        source = sources[name]
        trials, start = _spike_counts(source, events, options) if _is_units(source) else _series(source, options)
    trials.onsets = np.array([start])
    trials.events = [[event._replace(onset=event.onset - start) for event in events]]
    return trials


def contents(path: Path, options: Options) -> list[str]:
    with _opened(path) as file:
        lines = [f"{name}: {_described(source)}" for name, source in _sources(file).items()]
        for name, table in _intervals(file).items():
            lines.append(f"{name}: {len(table)} intervals, with columns {listed(table.colnames, 30)}")
    return lines


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from pynwb import NWBHDF5IO
    except ImportError:
        raise InputError("Reading NWB needs pynwb: pip install 'latentneuro[nwb]'.") from None
    with warnings.catch_warnings():
        # pynwb warns of every flaw and old schema in the file, mostly in parts that are never read here.
        warnings.filterwarnings("ignore", module="pynwb|hdmf")
        with NWBHDF5IO(path, "r") as io:
            yield io.read()


def _is_units(source: Any) -> bool:
    return hasattr(source, "colnames")


def _sources(file: Any) -> dict[str, Any]:
    """Everything that can be read as a signal, by its name, or by its path where names repeat."""
    from pynwb import TimeSeries
    from pynwb.misc import Units

    found = [
        item
        for item in file.objects.values()
        if (isinstance(item, Units) and "spike_times" in item.colnames)
        or (isinstance(item, TimeSeries) and np.ndim(item.data) in (1, 2) and item.data.dtype.kind in "fiub")
    ]
    names = [item.name for item in found]
    return dict(sorted((item.name if names.count(item.name) == 1 else _path(item), item) for item in found))


def _path(item: Any) -> str:
    return item.name if item.parent.parent is None else f"{_path(item.parent)}/{item.name}"


def _described(source: Any) -> str:
    if _is_units(source):
        return f"{len(source)} units with {len(source.spike_times.data)} spikes"
    rate = f"at {source.rate:g} Hz" if source.rate else "with time stamps"
    return f"{type(source).__name__} {source.data.shape} {rate}, in {source.unit}"


def _choose(sources: dict[str, Any], wanted: str | None) -> str:
    from pynwb.ecephys import ElectricalSeries, SpikeEventSeries

    def is_neural(item: Any) -> bool:
        return _is_units(item) or (isinstance(item, ElectricalSeries) and not isinstance(item, SpikeEventSeries))

    if wanted is None:
        found = [name for name, item in sources.items() if is_neural(item)] or list(sources)
    else:
        found = [name for name, item in sources.items() if wanted.casefold() in (name.casefold(), item.name.casefold())]
    if not sources:
        raise InputError("There is no signal: it has no time series of numbers and no units with spike times.")
    if not found:
        raise InputError(f"No series is named {wanted!r}. Give variable= one of {listed(sources, 20)}.")
    if len(found) > 1:
        choices = "; ".join(f"{name!r} ({_described(sources[name])})" for name in found)
        raise InputError(f"Several series could be the signal: {choices}. Choose one with variable=.")
    _log.info("Took %r as the signal: %s.", found[0], _described(sources[found[0]]))
    return found[0]


def _series(series: Any, options: Options) -> tuple[Trials, float]:
    length, width = len(series.data), math.prod(series.data.shape[1:])
    names, bad = _electrodes(series, width)
    picks = choose_channels(names, options.channels, bad=bad)
    gains = getattr(series, "channel_conversion", None)
    gain = series.conversion * (1.0 if gains is None else np.asarray(gains, np.float64)[picks])
    if not length:
        raise InputError(f"There is no signal: {series.name!r} has no samples.")
    if series.timestamps is None:
        numbers, rate, start = np.arange(length), float(series.rate), float(series.starting_time or 0)
        if options.sfreq is not None and not math.isclose(options.sfreq, rate, rel_tol=1e-6):
            raise InputError(f"{series.name!r} has a rate of {rate:g} Hz, not sfreq={options.sfreq:g}. Resample it.")
    else:
        stamps = np.asarray(series.timestamps, np.float64)
        if len(stamps) != length:
            raise InputError(
                f"{series.name!r} has {length} samples along its first axis, and {len(stamps)} time stamps."
            )
        (numbers,), found = stamped_samples([stamps], f"The clock of {series.name!r}", options.sfreq)
        rate, start = options.sfreq or found or 1.0, float(stamps[0])

    def rows(first: int, stop: int) -> np.ndarray:
        low, high = np.searchsorted(numbers, [first, stop])
        block = np.full((stop - first, len(picks)), np.nan)
        stored = series.data[low:high].reshape(high - low, width)[:, picks].astype(np.float64)
        block[numbers[low:high] - first] = stored * gain + series.offset
        return block

    data = gather(rows, (int(numbers[-1]) + 1, len(picks)), mmap=options.mmap, progress=options.progress)
    unit = "V" if series.unit == "volts" else series.unit
    return Trials(data, rate, channels=[names[index] for index in picks], unit=unit), start


def _electrodes(series: Any, width: int) -> tuple[list[str], list[str]]:
    """The names of a series' channels, and of the bad ones among them."""
    region = getattr(series, "electrodes", None)
    if region is None:
        return [f"ch{index}" for index in range(width)], []
    rows, table = np.asarray(region.data), region.table
    if len(rows) != width:
        raise InputError(
            f"{series.name!r} has shape {series.data.shape} and {len(rows)} electrodes. NWB puts time first and "
            "electrodes second; this series was written otherwise."
        )
    every = _row_names(table, "electrode")
    marked = np.asarray(table["bad"].data, bool) if "bad" in table.colnames else np.zeros(len(table), bool)
    return [every[row] for row in rows], [every[row] for row in rows if marked[row]]


def _row_names(table: Any, word: str) -> list[str]:
    for column in _NAME_COLUMNS:
        if column in table.colnames and len(set(names := _texts(table, column))) == len(table):
            return names
    return [f"{word}{number}" for number in table.id[:]]


def _texts(table: Any, column: str) -> list[str]:
    def text(value: Any) -> str:
        if isinstance(value, list | np.ndarray):
            return "/".join(map(text, value))
        return label_text(value.decode(errors="replace") if isinstance(value, bytes) else value)

    return [text(value) for value in table[column][:]]


def _spike_counts(units: Any, events: list[Event], options: Options) -> tuple[Trials, float]:
    rate, names = options.sfreq or _SPIKE_RATE, _row_names(units, "unit")
    picks = choose_channels(names, options.channels)
    trains = [np.sort(np.asarray(units["spike_times"][index], np.float64)) for index in picks]
    trains = [train[np.isfinite(train)] for train in trains]
    if not any(train.size for train in trains):
        raise InputError("There is no signal: the units have no spikes.")
    # All units set the span, so that a choice of channels leaves the time axis as it is.
    moments = np.concatenate([units.spike_times.data[:], *([onset, onset + length] for onset, length, _ in events)])
    earliest, latest = np.nanmin(moments), np.nanmax(moments)
    # Bins count from the session's start, unless that would leave most of them before the first spike.
    start = 0.0 if 0 <= earliest <= latest / 2 else float(np.floor(earliest))

    def bin_of(times: Any) -> np.ndarray:
        # Rounding keeps a spike at 0.29 s, which is 289.99999999999994 ms, out of the bin before its own.
        return np.floor(np.round((np.asarray(times) - start) * rate, 6)).astype(np.int64)

    bins = [bin_of(train) for train in trains]
    observed = [bin_of(units["obs_intervals"][index]) for index in picks] if "obs_intervals" in units.colnames else []
    if observed:
        _log.info("Bins outside a unit's obs_intervals are treated as missing.")

    def rows(first: int, stop: int) -> np.ndarray:
        block = np.zeros((len(picks), stop - first), dtype)
        for row, spikes in zip(block, bins, strict=True):
            low, high = np.searchsorted(spikes, [first, stop])
            np.add.at(row, spikes[low:high] - first, 1)
        for row, spans in zip(block, observed, strict=False):
            seen = np.full(len(row), not spans.size)
            for low, high in np.clip(spans.reshape(-1, 2) - first + [0, 1], 0, len(row)):
                seen[low:high] = True
            row[~seen] = np.nan
        return block.T

    most = max(np.unique(spikes, return_counts=True)[1].max(initial=1) for spikes in bins)
    dtype = np.dtype(np.float32) if observed else np.min_scalar_type(int(most))
    shape = (int(bin_of(latest)) + 1, len(picks))
    _log.info("Spikes are counted in bins of %g ms; sfreq= sets another width.", 1000 / rate)
    counts = gather(rows, shape, mmap=options.mmap, progress=options.progress, dtype=dtype)
    return Trials(counts, rate, channels=[names[index] for index in picks], unit="spikes"), start


def _intervals(file: Any) -> dict[str, Any]:
    return dict(file.intervals or {})


def _events(file: Any, options: Options) -> list[Event]:
    tables = _intervals(file)
    if options.events is not None:
        if options.events not in tables:
            raise InputError(f"No interval table is named {options.events!r}. It has {listed(tables) or 'none'}.")
        tables = {options.events: tables[options.events]}
    if options.labels is not None:
        columns = dict.fromkeys(column for table in tables.values() for column in table.colnames)
        tables = {name: table for name, table in tables.items() if options.labels in table.colnames}
        if not tables:
            raise InputError(
                f"No interval column is named {options.labels!r}. There are {listed(columns, 30) or 'none'}."
            )
        if len(tables) > 1 and "trials" not in tables:
            raise InputError(f"{options.labels!r} is a column of {listed(tables)}. Choose one table with events=.")
    if "trials" in tables:
        tables = {"trials": tables["trials"]}
    events = []
    for name, table in tables.items():
        column = options.labels or next((column for column in _LABEL_COLUMNS if column in table.colnames), None)
        labels = [name] * len(table) if column is None else _texts(table, column)
        how = f"its column {column!r}" if column else "its name; labels= takes a column instead"
        _log.info("%d events come from the table %r, labelled by %s.", len(table), name, how)
        for start, stop, label in zip(table["start_time"][:], table["stop_time"][:], labels, strict=True):
            if np.isfinite(start):
                events.append(Event(float(start), float(np.nan_to_num(stop - start)), label or "n/a"))
    return sorted(events)
