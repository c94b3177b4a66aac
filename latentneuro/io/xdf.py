"""XDF files of the Lab Streaming Layer, through pyxdf: one stream is the signal, and marker streams give events."""

import gzip
import logging
from pathlib import Path
from typing import Any

import numpy as np

from ..data.channels import choose_channels, kind_from_name
from ..data.chunks import gather
from ..data.clock import Event, label_text
from ..data.stamps import roundest, unbroken
from ..data.stretches import as_stretches, end_to_end
from ..data.trials import Trials
from ..data.triggers import trigger_events, without_repeats
from ..errors import InputError, listed, warn
from .headers import truncated
from .options import Options, check_rate, only_signal

_BRAIN = ("eeg", "meg", "ecog", "seeg", "ieeg", "lfp", "nirs", "exg")
_KINDS = {
    **{kind: kind for kind in (*_BRAIN, "eog", "emg", "ecg")},
    **dict.fromkeys(("trigger", "trg", "stim"), "stim"),
}
_UNITS = {"microvolts": "µV", "uv": "µV", "millivolts": "mV", "volts": "V"}


def read(path: Path, options: Options) -> Trials:
    streams = _streams(path)
    name = _choose(streams, options.variable)
    stream = streams[name]
    stamps, values = stream["time_stamps"], stream["time_series"]
    pieces = unbroken(stamps)
    rate, even = _evened(stamps, pieces, _nominal_rate(stream), name)
    if options.sfreq is not None and options.sfreq != _nominal_rate(stream):
        check_rate(rate, options)
    names, declared, units = _channels(stream)
    # A type that only repeats the stream's says nothing of the channel.
    alike = len(set(declared)) == 1
    guesses = [kind_from_name(label) if alike or not kind else "" for label, kind in zip(names, declared, strict=True)]
    kinds = [guess or (_KINDS.get(kind, "misc") if kind else "") for guess, kind in zip(guesses, declared, strict=True)]
    guessed = [label for label, guess in zip(names, guesses, strict=True) if guess]
    picks = choose_channels(names, options.channels, kinds, guessed=guessed)
    triggers = [
        event._replace(onset=float(even[round(event.onset * rate)]))
        for at in np.flatnonzero(np.array(kinds) == "stim")
        for event in trigger_events(values[:, at].astype(np.float64), rate, names[at])
    ]
    markers = _markers(streams, options.events, stamps, even, rate)
    shape = (len(values), len(picks))
    data = gather(lambda start, stop: values[start:stop, picks], shape, mmap=options.mmap, progress=options.progress)
    stretches = end_to_end(map(len, pieces), [even[piece[0]] for piece in pieces])
    used = {units[at] for at in picks}
    return Trials(
        **as_stretches(data, rate, stretches, without_repeats(markers, triggers, rate)),
        channels=[names[at] for at in picks],
        channel_types={names[at]: f"{kinds[at]} {units[at] * (len(used) > 1)}".strip() for at in picks},
        origins=[stretch.onset - stretch.start / rate for stretch in stretches],
        unit=(used.pop() or None) if len(used) == 1 else None,
    )


def contents(path: Path, options: Options) -> list[str]:
    return [f"{name}: {_described(stream)}" for name, stream in _streams(path).items()]


def _streams(path: Path) -> dict[str, Any]:
    try:
        import pyxdf
    except ImportError:
        raise InputError("Reading XDF needs pyxdf: pip install 'latentneuro[xdf]'.") from None
    faults = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    log = logging.getLogger("pyxdf.pyxdf")
    log.addFilter(note)
    try:
        # pyxdf's own evening of the stamps would spread a pause of up to 500 samples over the whole stream.
        with (gzip.open if path.suffix.lower() in (".xdfz", ".gz") else open)(path, "rb") as file:
            streams = pyxdf.load_xdf(file, dejitter_timestamps=False)[0]
    finally:
        log.removeFilter(note)
    if faults:
        raise truncated(f"pyxdf reports {faults[0]!r}", "pyxdf")
    names = [_field(stream["info"], "name") for stream in streams]
    if unfinished := [name for name, stream in zip(names, streams, strict=True) if "footer" not in stream]:
        warn(f"{listed(unfinished)} was never closed: the recorder crashed or the file is cut short.", "clock")
    return {
        name if names.count(name) == 1 else f"{name} {stream['info']['stream_id']}": stream
        for name, stream in zip(names, streams, strict=True)
    }


def _field(node: Any, key: str) -> Any:
    """pyxdf gives each XML element as a list, which holds None if the element is empty."""
    return (node.get(key) or [""])[0] or "" if isinstance(node, dict) else ""


def _nominal_rate(stream: Any) -> float:
    return float(_field(stream["info"], "nominal_srate") or 0)


def _is_text(stream: Any) -> bool:
    return _field(stream["info"], "channel_format") == "string"


def _described(stream: Any) -> str:
    info = stream["info"]
    rate = f"at {_nominal_rate(stream):g} Hz" if _nominal_rate(stream) else "at no fixed rate"
    return f"{_field(info, 'type')}, {len(stream['time_stamps'])} samples of {_field(info, 'channel_count')} {rate}"


def _choose(streams: dict[str, Any], wanted: str | None) -> str:
    signals = [name for name, stream in streams.items() if not _is_text(stream) and len(stream["time_stamps"]) > 1]
    types = {name: _field(streams[name]["info"], "type").casefold() for name in signals}
    if wanted is None:
        regular = [name for name in signals if _nominal_rate(streams[name])]
        found = [name for name in regular if types[name] in _BRAIN] or regular
    else:
        found = [name for name in signals if name.casefold() == wanted.casefold()]
        found = found or [name for name in signals if types[name] == wanted.casefold()]
    if not found:
        problem = "There is no evenly sampled signal" if wanted is None else f"No signal is named {wanted!r}"
        raise InputError(f"{problem}. Its streams of numbers, for variable=: {listed(signals, 20) or 'none'}.")
    return only_signal({name: _described(streams[name]) for name in found}, "streams")


def _evened(stamps: np.ndarray, pieces: list[np.ndarray], nominal: float, name: str) -> tuple[float, np.ndarray]:
    """The rate, and each sample's time at that rate. The stamps are times of arrival, on another clock."""
    counts = [piece - piece.mean() for piece in pieces]
    centred = [stamps[piece] - stamps[piece].mean() for piece in pieces]
    period = np.concatenate(counts) @ np.concatenate(centred) / (np.concatenate(counts) ** 2).sum()
    if not period > 0:
        raise InputError(f"The time stamps of {name!r} do not increase.")
    # Files from one device must share a rate to be read together, so a clock's slight drift is not made one.
    rate = nominal if abs(nominal * period - 1) < 1e-3 else roundest(1 / period, 1e-5)
    if nominal and rate != nominal:
        warn(f"{name!r} declares {nominal:g} Hz, but its time stamps give {rate:g} Hz, which is used.", "clock")
    starts = [stamps[piece].mean() + count[0] * period for piece, count in zip(pieces, counts, strict=True)]
    even = np.concatenate([start + np.arange(len(piece)) / rate for start, piece in zip(starts, pieces, strict=True)])
    if (stray := np.abs(even - stamps).max()) > max(0.05, 1 / rate):
        warn(
            f"The samples of {name!r} are taken as evenly spaced, which puts some {stray:.2g} s from their stamps. "
            "Markers stay with the samples that were stamped beside them.",
            "clock",
        )
    return rate, even


def _channels(stream: Any) -> tuple[list[str], list[str], list[str]]:
    """The names, types and units."""
    count = stream["time_series"].shape[1]
    parent = _field(_field(stream["info"], "desc"), "channels")
    nodes = parent.get("channel", []) if parent else []
    nodes = nodes if len(nodes) == count else [None] * count
    names = [_field(node, "label") or f"ch{index}" for index, node in enumerate(nodes)]
    units = [_UNITS.get(_field(node, "unit").casefold(), _field(node, "unit")) for node in nodes]
    return names, [_field(node, "type").casefold() for node in nodes], units


def _markers(
    streams: dict[str, Any], wanted: str | None, stamps: np.ndarray, even: np.ndarray, rate: float
) -> list[Event]:
    def holds_markers(stream: Any) -> bool:
        return _is_text(stream) or "marker" in _field(stream["info"], "type").casefold()

    sources = {name: stream for name, stream in streams.items() if holds_markers(stream)}
    if wanted is not None and wanted not in sources:
        raise InputError(f"No marker stream is named {wanted!r}. It has {listed(sources) or 'none'}.")
    # The drift between the two clocks is followed over seconds, so that the jitter of single stamps is not.
    edges = np.union1d(np.arange(0, len(even), max(round(2 * rate), 1)), [piece[0] for piece in unbroken(stamps)])
    sizes = np.diff(edges, append=len(even))
    moments, drifts = (np.add.reduceat(values, edges) / sizes for values in (stamps, even - stamps))
    events = []
    for stream in sources.values() if wanted is None else [sources[wanted]]:
        times = stream["time_stamps"] + np.interp(stream["time_stamps"], moments, drifts)
        for time, row in zip(times, stream["time_series"], strict=True):
            label = "/".join(filter(None, map(label_text, row)))
            if label and (label != "0" or _is_text(stream)):
                events.append(Event(float(time), 0.0, label))
    return events
