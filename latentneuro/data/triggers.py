"""Events from a trigger line."""

from collections.abc import Iterable

import numpy as np

from ..errors import listed, warn
from .clock import Event, label_text, runs

_FEW_LEVELS = 16


def is_analogue(line: np.ndarray) -> bool:
    """Whether a line measures something, instead of holding codes."""
    levels = line[runs(line)[0]]
    if len(levels) <= _FEW_LEVELS:
        return False
    many = len(np.unique(levels)) > _FEW_LEVELS
    steps = np.diff(levels)
    wanders = min(np.mean(steps == 1), np.mean(steps == -1)) > 0.4
    restless = len(levels) > max(0.6 * len(line), 100)
    return bool(restless or (many and (wanders or len(levels) > 0.3 * len(line) or not _are_whole(levels))))


def trigger_events(line: np.ndarray, sfreq: float, name: str) -> list[Event]:
    """An event wherever a new code is put on a hardware line."""
    line = np.nan_to_num(line)
    if is_analogue(line):
        warn(f"No events were taken from {name!r}: it varies like an analogue signal, and holds no codes.", "events")
        return []
    if not _are_whole(line):
        return [Event(float(at / sfreq), 0.0, f"{line[at]:.6g}") for at in runs(line)[0][1:] if line[at]]
    # Some systems store a 16-bit code as a signed number. MNE takes the magnitude too.
    line = np.abs(np.rint(line)).astype(np.int64)
    line, passing = _settled(line)
    starts = runs(line)[0]
    codes = line[starts].tolist()
    # Unused pins that float high give a resting level other than zero.
    rest = codes[0] if 0 not in codes and np.mean(line == codes[0]) > 0.5 else 0
    events, returns = [], []
    held = {codes[0]}
    for start, before, code in zip(starts[1:], codes, codes[1:], strict=False):
        if code == rest or (code in held and code & before == code):
            returns += [code] if code else []
            held = {level for level in held if level & code == level}
        else:
            events.append(Event(float(start / sfreq), 0.0, str(code)))
            held = {level for level in held if level & code == level} | {code}
    doubts = [
        f"{len(found)} {what} ({listed(sorted(set(found)), 4)})"
        for found, what in ((returns, "returns to a level that was being held"), (passing, "steps of one sample"))
        if found
    ]
    if doubts:
        warn(f"On {name!r}, {' and '.join(doubts)} are not counted as events.", "events")
    return events


def without_repeats(events: Iterable[Event], others: Iterable[Event], sfreq: float) -> list[Event]:
    """`events`, and those of `others` that are not among them to within a sample."""
    kept = list(dict.fromkeys(events))
    seen = {(round(event.onset * sfreq), _code(event.label)) for event in kept}
    for event in dict.fromkeys(others):
        sample = round(event.onset * sfreq)
        if not any((sample + shift, _code(event.label)) in seen for shift in (-1, 0, 1)):
            kept.append(event)
    return sorted(kept)


def _code(label: str) -> str:
    try:
        return label_text(float(label))
    except ValueError:
        return label


def _are_whole(values: np.ndarray) -> bool:
    whole = np.rint(values)
    return bool(np.abs(values - whole).max() < 0.01 and (whole.any() or not values.any()))


def _settled(line: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The line without the values that it passes through while its pins switch, and those values."""
    starts, stops = runs(line)
    codes = line[starts]
    lengths = stops - starts
    before, code, after = codes[:-2], codes[1:-1], codes[2:]
    between = (np.minimum(before, after) < code) & (code < np.maximum(before, after))
    of_their_pins = (code & (before | after) == code) & (code & before & after == before & after) & (code > 0)
    lasting = np.where(before > after, lengths[:-2], lengths[2:]) > 1
    passing = 1 + np.flatnonzero((lengths[1:-1] == 1) & (between | of_their_pins) & lasting)
    for at in passing:
        line[starts[at]] = line[starts[at] - 1]
    return line, codes[passing].tolist()
