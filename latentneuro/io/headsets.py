"""What the exports of Mind Monitor, OpenBCI, Emotiv and OpenViBE mean by their headers and columns."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.channels import kind_from_name
from ..data.clock import Event, label_text
from ..data.frames import role_of
from ..errors import InputError, warn

_RATE = re.compile(r"sampl(?:e|ing)[ _]?rate\s*[:=]\s*(?:eeg_)?(\d+(?:\.\d+)?)(?![\d.]|\s*k)", re.IGNORECASE)
_OPENVIBE_TIME = re.compile(r"time:\s*(\d+(?:\.\d+)?)\s*hz", re.IGNORECASE)
_OPENVIBE_EVENTS = ["Event Id", "Event Date", "Event Duration"]
# BrainFlow's files for OpenBCI's Ganglion, Cyton and Daisy: the number of columns, and of EEG channels among them.
_BRAINFLOW = {15: 4, 25: 4, 24: 8, 32: 16}
_BAND = re.compile(r"(Delta|Theta|Alpha|Beta|Gamma)[_ ]\w+", re.IGNORECASE)
_RAW = re.compile(r"raw[_ ]\w+", re.IGNORECASE)


class Export(NamedTuple):
    table: pd.DataFrame
    sfreq: float | None
    kinds: dict[str, str]  # of columns that are not the signal
    events: list[Event] | None = None  # on the table's clock, where its rows do not time them


def understood(table: pd.DataFrame, preamble: str, has_header: bool) -> Export:
    """The table as `from_frame` takes it. One that no known program wrote comes back as it is."""
    names = [str(name) for name in table.columns]
    plain = [_plain(name) for name in names]
    rate = float(found[1]) or None if (found := _RATE.search(preamble)) else None
    if found := next(filter(None, map(_OPENVIBE_TIME.fullmatch, names)), None):
        table = _respelled(table, ["Epoch", *_OPENVIBE_EVENTS])
        return _openvibe(table.rename(columns={found[0]: "Time (s)"}), float(found[1]))
    if "samplingrate" in plain and "time(s)" in plain:
        # OpenViBE 1 gives the rate in the first row of a column.
        name = names[plain.index("samplingrate")]
        return Export(table.drop(columns=name), float(table[name].iloc[0]), {})
    if "timestamp" in plain and {"rawtp9", "rawtp10"} <= set(plain):
        return _mind_monitor(_respelled(table, ["TimeStamp", "Elements"]))
    if "eegcounter" in plain:
        # Band powers, motion and performance metrics come at their own, lower rates.
        others = [name for name in names if re.match(r"(POW|PM|MC|FE|MOT)[. ]", name.upper())]
        return Export(table, rate, dict.fromkeys(others, "derived"))
    if not has_header and "OpenBCI" in preamble:
        # After the counter come 4, 8 or 16 channels, then three of acceleration, then the clocks.
        stated = re.search(r"Number of channels\s*=\s*(\d+)", preamble)
        count = (
            int(stated[1])
            if stated
            else max((size for size in (4, 8, 16) if size + 4 <= len(names)), default=len(names))
        )
        return Export(table, rate, {names[0]: "counter", **dict.fromkeys(names[1 + count :], "auxiliary")})
    if not has_header and len(names) in _BRAINFLOW:
        found_kinds = counters_and_clocks(table)
        if (found_kinds.get(names[0]), found_kinds.get(names[-2])) == ("counter", "clock"):
            unused = dict.fromkeys(names[1 + _BRAINFLOW[len(names)] : -2], "auxiliary")
            return Export(table.rename(columns={names[-2]: "Timestamp", names[-1]: "Marker"}), rate, unused)
    return Export(table, rate, {})


def counters_and_clocks(table: pd.DataFrame) -> dict[str, str]:
    """The columns whose values give them away: a count that wraps round, or a computer's date."""
    kinds = {}
    for name, column in table.iloc[:5000].items():
        if column.dtype.kind != "f" or len(column) < 20 or not np.isfinite(column).all():
            continue
        values = column.to_numpy()
        steps = np.diff(values)
        wraps = values[1:][steps < 0]
        if _count_step(steps) and wraps.size and np.median(wraps) <= 1:
            kinds[str(name)] = "counter"
        elif any(1e9 < values[0] / unit < 4e9 and 0 < np.ptp(values) / unit < 1e6 for unit in (1, 1e3)):
            kinds |= {str(name): "clock"} if np.mean(steps >= 0) > 0.9 else {}
    return kinds


def point_out_lost_samples(table: pd.DataFrame, kinds: dict[str, str], n_missing: int) -> None:
    """A counter that skips shows samples that never arrived. `n_missing` were found from the time stamps already."""
    timed = any(role_of(name) == "time" for name in table)
    for name, column in table.items():
        kind = kinds.get(str(name)) or kind_from_name(str(name), whole=True)
        if column.dtype.kind == "f" and (kind == "counter" or (role_of(name) == "row number" and not timed)):
            steps = np.diff(column.to_numpy())
            if not np.isfinite(steps).all() or not (usual := _count_step(steps)):
                continue
            # A long fall is a wrap, and the last count before it is the largest.
            steps = np.where(steps < -np.ptp(column) / 2, steps + np.ptp(column) + usual, steps)
            skips = np.flatnonzero(steps > usual)
            if (lost := round((steps[skips] / usual - 1).sum())) > n_missing:
                warn(
                    f"The counter {name!r} skips {lost} samples, first after line {table.index[skips[0]]}. The rows on "
                    "either side are read as neighbours, so later samples and markers come early by that many.",
                    "clock",
                )


def _count_step(steps: np.ndarray) -> int:
    """What a counter adds in each row, or 0 for no counter. A 16-channel OpenBCI board counts two packets a row."""
    return next((size for size in (1, 2) if steps.size and np.mean(steps == size) > 0.9), 0)


def _plain(name: str) -> str:
    return re.sub(r"[\s._-]", "", name).casefold()


def _respelled(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    spellings = {_plain(name): name for name in names}
    return table.rename(columns=lambda name: spellings.get(_plain(str(name)), name))


def _openvibe(table: pd.DataFrame, rate: float) -> Export:
    """Its "Epoch" counts the buffers of one signal. Events that share a row are joined by colons."""
    events = []
    if set(_OPENVIBE_EVENTS) <= set(table.columns):
        for line, *cells in table[_OPENVIBE_EVENTS].dropna(subset="Event Id").itertuples():
            codes, dates, durations = (label_text(cell).split(":") for cell in cells)
            try:
                rows = zip(codes, dates, durations, strict=True)
                events += [Event(float(date), float(duration or 0), code) for code, date, duration in rows]
            except ValueError:
                raise InputError(f"Line {line} does not give a date and a duration for each of its events.") from None
    return Export(table.drop(columns=["Epoch", *_OPENVIBE_EVENTS], errors="ignore"), rate, {}, events)


def _mind_monitor(table: pd.DataFrame) -> Export:
    """A blink or a marker is a row of its own, without a sample."""
    raw = [name for name in table.columns if _RAW.fullmatch(name)]
    bands = [name for name in table.columns if _BAND.fullmatch(name)]
    sampled = table[raw].notna().any(axis=1)
    if "Elements" in table and sampled.any():
        marked = table["Elements"].notna() & ~sampled
        rows = np.minimum(np.searchsorted(table.index[sampled], table.index[marked]), sampled.sum() - 1)
        notes = table["Elements"][marked].to_numpy()
        table = table[sampled].drop(columns="Elements")
        # One row can follow several marks, so each further one gets a further column.
        place = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        for number in np.unique(place):
            table[f"Marker{number}"] = pd.Series(notes[place == number], table.index[rows[place == number]], object)
    ends = table["TimeStamp"].iloc[[0, -1]]
    times = pd.to_datetime(ends, unit="s") if ends.dtype.kind == "f" else pd.to_datetime(ends, errors="coerce")
    # At the default interval of a second, the raw columns hold one sample in 256 and only the bands mean anything.
    is_slow = bool(bands) and (times.iloc[1] - times.iloc[0]).total_seconds() > len(table) / 50
    signal = bands if is_slow else raw
    return Export(table, None, {name: "derived" for name in table.columns if name not in signal})
