"""What the annotations and stimulus channels of an MNE Raw say of its time: events, joins and bad data."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .clock import Event
from .stretches import Stretch, cut_at, end_to_end, is_bad
from .triggers import trigger_events, without_repeats

_SUMMED_TRIGGERS = ("STI101", "STI 014")
# As MNE, EEGLAB and BrainVision write them.
_JOIN = re.compile(r"(?i:edge|(bad|edge)[ _]boundary)|boundary|New Segment(/.*)?")
_GDF_SEGMENT = str(0x7FFE)
_SKIP = "bad_acq_skip"
_NEW_EPOCH = 1 << 16  # BioSemi's status bit for a recording that is started or resumed


class Marks(NamedTuple):
    """Everything is in seconds, since the channels that are read may have another rate than the file's fastest."""

    resumes: list[tuple[float, float]]  # (time among the stored samples, time on the file's clock), from (0, 0) on
    events: list[Event]  # on the file's clock, as are the next two
    breaks: list[Event]
    channels: dict[Event, tuple[str, ...]]  # for a mark that concerns only some

    def runs(self, n_times: int, sfreq: float) -> list[Stretch]:
        """The stored samples, divided wherever the clock jumps."""
        starts = [round(stored * sfreq) for stored, _ in self.resumes]
        return end_to_end(np.diff([*starts, n_times]), [clock for _, clock in self.resumes])

    def stretches(self, n_times: int, sfreq: float) -> list[Stretch]:
        return cut_at(self.runs(n_times, sfreq), self.breaks, sfreq)


def marks_of(
    raw: Any,
    *,
    resumes: list[tuple[float, float]] | None = None,
    notes: Sequence[Event] | None = None,
    table: Sequence[Event] | None = None,
) -> Marks:
    """The marks of a recording, with what a file's reader knows and MNE does not.

    Args:
        resumes: Where the file's clock jumps.
        notes: Annotations that are on that clock already, in place of MNE's. Then `table` is on it too.
        table: Events that replace the recording's own. Its joins and marks of bad data stay.
    """
    sfreq = raw.info["sfreq"]
    found = raw.annotations
    own = [
        Event(float(onset - raw.first_time), float(np.nan_to_num(duration)), str(label))
        for onset, duration, label in zip(found.onset, found.duration, found.description, strict=True)
    ]
    if type(raw).__name__ == "RawGDF":
        own = [Event(event.onset, 0.0, "New Segment") if event.label == _GDF_SEGMENT else event for event in own]
    resumes = resumes or eeglab_resumes(own, raw.n_times, sfreq)
    annotations = on_clock(own, resumes) if notes is None else list(notes)
    channels: dict[Event, tuple[str, ...]] = {}
    if notes is None:
        for event, names in zip(annotations, found.ch_names, strict=True):
            # Marks that are alike add up, and one without names concerns every channel.
            whole = not names or channels.get(event) == ()
            channels[event] = () if whole else (*channels.get(event, ()), *names)
    triggers, restarts = _triggers(raw, wanted=table is None)
    # MNE annotates every sample at which one of EGI's event lines is high. The first is the event.
    high = {(round(event.onset * sfreq), event.label) for event in annotations if event.label in raw.ch_names}
    annotations = [event for event in annotations if (round(event.onset * sfreq) - 1, event.label) not in high]
    if table is None:
        events = without_repeats(annotations, on_clock(triggers, resumes), sfreq)
    else:
        kept = [event for event in annotations if is_bad(event.label) or is_join(event.label)]
        stated = on_clock(table, resumes) if notes is None else table
        events = sorted({*stated, *kept})
    breaks = [event._replace(duration=0.0) for event in events if is_join(event.label)]
    breaks += [event for event in events if event.label.casefold().startswith(_SKIP)]
    events = [event for event in events if not is_join(event.label) and not event.label.casefold().startswith(_SKIP)]
    return Marks(resumes, events, breaks + on_clock(restarts, resumes), channels)


def is_join(label: str) -> bool:
    return _JOIN.fullmatch(label) is not None


def on_clock(events: Sequence[Event], resumes: list[tuple[float, float]]) -> list[Event]:
    """Events that are timed along the stored samples, on the file's clock."""
    if len(resumes) == 1:
        return list(events)
    stored, clock = np.transpose(resumes)

    def lost(time: float) -> float:
        return float((clock - stored)[max(np.searchsorted(stored, time) - 1, 0)])

    # MNE rounds its annotations to microseconds.
    moved = []
    for onset, duration, label in events:
        before = lost(onset + 2e-6)
        moved.append(Event(onset + before, duration + max(lost(onset + duration - 2e-6) - before, 0.0), label))
    return moved


def eeglab_resumes(events: Sequence[Event], n_times: int, sfreq: float) -> list[tuple[float, float]]:
    """The duration of an EEGLAB boundary is that of the data which were cut out there."""
    removed = {
        int(np.ceil(event.onset * sfreq - 0.25)): event.duration
        for event in events
        if event.label == "boundary" and event.duration > 0
    }
    inside = sorted(sample for sample in removed if 0 < sample < n_times)
    lost = np.cumsum([removed[sample] for sample in inside])
    return [(0.0, 0.0), *((at / sfreq, at / sfreq + float(gap)) for at, gap in zip(inside, lost, strict=True))]


def _triggers(raw: Any, wanted: bool) -> tuple[list[Event], list[Event]]:
    """The codes on the stimulus channels, and the moments at which a BioSemi recording was resumed."""
    sfreq = raw.info["sfreq"]
    stimuli = [name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind == "stim"]
    events: list[Event] = []
    restarts = []
    for name in [name for name in _SUMMED_TRIGGERS if name in stimuli][:1] or stimuli:
        # MNE gives each of EGI's event lines as annotations too, under the line's name.
        if (not wanted or name in raw.annotations.description) and name != "Status":
            continue
        line = raw.get_data([raw.ch_names.index(name)], verbose="error")[0]
        if name == "Status":
            # The upper bits report on the amplifier. In a 16-bit file they only repeat the sign.
            status = np.nan_to_num(line).astype(np.int64)
            line = status & (_NEW_EPOCH - 1)
            if not str(raw.filenames[0]).lower().endswith(".edf"):
                rises = 1 + np.flatnonzero(np.diff(status & _NEW_EPOCH) > 0)
                restarts = [Event(float(sample / sfreq), 0.0, "resumed") for sample in rises]
        if wanted:
            events = without_repeats(events, trigger_events(line, sfreq, name), sfreq)
    return events, restarts
