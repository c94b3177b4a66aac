"""MNE Raw and Epochs as the arguments of `Trials`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, listed, warn
from .channels import Wanted, choose_channels, kind_from_name
from .chunks import gather
from .clock import Event

_VOLTS = ("eeg", "ecog", "seeg", "dbs", "ecg", "eog", "emg")
_UNITS = {**dict.fromkeys(_VOLTS, "V"), "mag": "T", "grad": "T/m", "hbo": "M", "hbr": "M"}
_SUMMED_TRIGGERS = ("STI101", "STI 014")


def from_raw(
    raw: Any,
    channels: Wanted = None,
    *,
    kinds: Mapping[str, str] | None = None,
    events: Sequence[Event] | None = None,
    mmap: bool | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """One trial, whose events are the annotations and triggers. `kinds` overrides the types of channels."""
    picks, names, unit = _pick(raw, channels, kinds or {})
    data = gather(
        lambda start, stop: raw.get_data(picks, start, stop, verbose="error").T,
        (int(raw.n_times), len(picks)),
        mmap=False if raw.preload and mmap is None else mmap,
        progress=progress,
    )
    events = sorted([*_annotations(raw), *_triggers(raw)]) if events is None else events
    return {
        "data": data,
        "sfreq": raw.info["sfreq"],
        "channels": names,
        "onsets": [0.0],
        "events": [events],
        "unit": unit,
    }


def from_epochs(
    epochs: Any, channels: Wanted = None, *, kinds: Mapping[str, str] | None = None, labels: str | None = None
) -> dict[str, Any]:
    """One trial for each epoch, labelled by its event or by the metadata column `labels`."""
    picks, names, unit = _pick(epochs, channels, kinds or {})
    if not epochs.preload:
        # Loading applies the rejection thresholds, which would drop epochs from the caller's object.
        epochs = epochs.copy().drop_bad(verbose="error")
    if not len(epochs):
        raise InputError("The Epochs object is empty: every epoch was dropped. See its drop_log.")
    if labels is None:
        conditions = {code: name for name, code in epochs.event_id.items()}
        values = [conditions.get(code, str(code)) for code in epochs.events[:, 2]]
    elif epochs.metadata is not None and labels in epochs.metadata:
        values = epochs.metadata[labels].to_numpy()
    else:
        found = listed([] if epochs.metadata is None else epochs.metadata.columns) or "none"
        raise InputError(f"The epochs have no metadata column {labels!r}. Their columns: {found}.")
    # Events keep the sample numbers of the recording after decimation, and MNE has no public name for its rate.
    event_rate = float(np.squeeze(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])))
    return {
        "data": epochs.get_data(picks, verbose="error").transpose(0, 2, 1),
        "sfreq": epochs.info["sfreq"],
        "labels": values,
        "channels": names,
        "tmin": float(epochs.tmin),
        "onsets": epochs.events[:, 0] / event_rate + epochs.tmin,
        "unit": unit,
    }


def channel_kinds(recording: Any, stated: Mapping[str, str]) -> list[str]:
    """Each channel's type. Formats without types call everything EEG, so there the name is asked too."""
    return [
        stated.get(name) or (kind == "eeg" and kind_from_name(name)) or kind
        for name, kind in zip(recording.ch_names, recording.get_channel_types(), strict=True)
    ]


def plain_names(names: Sequence[str]) -> list[str]:
    """Names without the dots that some EDF writers pad them with, unless that would make two alike."""
    plain = [name.rstrip(". ") for name in names]
    return plain if len(set(plain)) == len(plain) and all(plain) else list(names)


def _pick(recording: Any, wanted: Wanted, stated: Mapping[str, str]) -> tuple[list[int], list[str], str | None]:
    kinds, names = channel_kinds(recording, stated), plain_names(recording.ch_names)
    bad = [name for name, full in zip(names, recording.ch_names, strict=True) if full in recording.info["bads"]]
    picks = choose_channels(names, wanted, kinds, bad)
    units = {_UNITS.get(kinds[index]) for index in picks}
    return picks, [names[index] for index in picks], units.pop() if len(units) == 1 else None


def _annotations(raw: Any) -> list[Event]:
    notes = raw.annotations
    return [
        Event(float(onset - raw.first_time), float(duration), str(label))
        for onset, duration, label in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]


def _triggers(raw: Any) -> list[Event]:
    import mne

    stimuli = [name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind == "stim"]
    if not stimuli:
        return []
    # The upper bits of a BioSemi status channel report on the amplifier.
    mask = 0xFFFF if stimuli == ["Status"] else None
    chosen = [name for name in _SUMMED_TRIGGERS if name in stimuli][:1] or stimuli
    try:
        found = mne.find_events(raw, chosen, consecutive=True, shortest_event=1, mask=mask, verbose="error")
    except ValueError as error:
        warn(f"No events were taken from {listed(chosen)}: {error}")
        return []
    return [Event(float((sample - raw.first_samp) / raw.info["sfreq"]), 0.0, str(code)) for sample, _, code in found]
