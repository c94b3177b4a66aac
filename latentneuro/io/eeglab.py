"""The events of an EEGLAB structure, in a .set or a .mat file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.clock import Event, label_text
from ..data.mne_marks import eeglab_resumes, is_join, on_clock
from ..data.stretches import as_stretches, blanked, blanks_under, cut_at, end_to_end, is_bad, point_out_blanks
from ..data.trials import Trials
from ..errors import InputError, listed, warn

# Data sets whose event types are numbers mark a boundary with -99.
BOUNDARIES = ("boundary", "-99", "-99.0")


def with_events(trials: Trials, fields: Mapping[str, Any], label_field: str | None, keep_bad: bool) -> Trials:
    """Label epochs, or divide a continuous recording at its boundaries. `fields` are those of `EEG.event`."""
    if "latency" not in fields or "type" not in fields or trials.sfreq is None:
        return trials
    if label_field is not None and label_field not in fields:
        raise InputError(f"EEGLAB's events have no field {label_field!r}. They have {listed(fields, 20)}.")
    samples = _numbers(fields["latency"]) - 1
    durations = np.nan_to_num(_numbers(fields["duration"])) if "duration" in fields else np.zeros(len(samples))
    types = ["boundary" if text in BOUNDARIES else text for text in _texts(fields["type"])]
    names = types if label_field is None else _texts(fields[label_field])
    events = [
        Event(sample / trials.sfreq, duration / trials.sfreq, kind if is_join(kind) or is_bad(kind) else name or "n/a")
        for sample, duration, kind, name in zip(samples.tolist(), durations.tolist(), types, names, strict=True)
        if np.isfinite(sample)
    ]
    if len(trials) > 1:
        return _labelled(trials, events, trials.sfreq) if events else trials
    return _divided(trials, events, trials.sfreq, keep_bad)


def _labelled(trials: Trials, events: list[Event], sfreq: float) -> Trials:
    """EEGLAB counts latencies along the epochs laid end to end."""
    size = int(trials.lengths[0])
    inside: list[list[Event]] = [[] for _ in trials.arrays]
    for event in sorted(events):
        index = min(max(round(event.onset * sfreq) // size, 0), len(trials) - 1)
        inside[index].append(Event(event.onset - index * size / sfreq, 0.0, event.label))
    labels, unsure = [], []
    for index, found in enumerate(inside):
        distances = [abs(event.onset + trials.tmin) * sfreq for event in found]
        nearest = min(distances, default=np.inf)
        locked = (event.label for event, distance in zip(found, distances, strict=True) if distance < nearest + 0.5)
        labels.append("/".join(dict.fromkeys(locked)))
        if nearest > 1.5:
            unsure.append(index)
    if unsure:
        warn(f"Epoch {listed(unsure)} has no event at time 0, and is labelled by the nearest, if any.", "events")
    return trials.replace(labels=labels, events=inside)


def _divided(trials: Trials, events: list[Event], sfreq: float, keep_bad: bool) -> Trials:
    data = trials.arrays[0]
    resumes = eeglab_resumes(events, len(data), sfreq)
    stored, clock = np.transpose(resumes)
    runs = end_to_end(np.diff([*np.rint(stored * sfreq).astype(int), len(data)]), clock)
    joins = on_clock([event._replace(duration=0.0) for event in events if is_join(event.label)], resumes)
    stretches = cut_at(runs, joins, sfreq)
    events = on_clock([event for event in events if not is_join(event.label)], resumes)
    marks = [] if keep_bad else [event for event in events if is_bad(event.label)]
    if blanks := [blank for mark in marks for blank in blanks_under(mark, stretches, sfreq)]:
        point_out_blanks(blanks, [mark.label for mark in marks], sfreq)
        data = blanked(np.array(data, np.float64), 0, blanks)
    whole = {name: getattr(trials, name) for name in ("labels", "groups")}
    each = {name: np.repeat(value, len(stretches)) for name, value in whole.items() if value is not None}
    origins = [stretch.onset - stretch.start / sfreq for stretch in stretches]
    return trials.replace(**as_stretches(data, sfreq, stretches, events), **each, origins=origins)


def _items(values: Any) -> list[Any]:
    items = values if isinstance(values, list) else np.atleast_1d(values).tolist()
    return [np.ravel(item)[0].item() if np.size(item) else None for item in items]


def _numbers(values: Any) -> np.ndarray:
    return np.array(_items(values), np.float64)


def _texts(values: Any) -> list[str]:
    return [label_text(item) for item in _items(values)]
