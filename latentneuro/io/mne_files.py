"""EDF, BDF, BrainVision, EEGLAB and FIF, through MNE."""

import math
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import mne

from ..data.mne_objects import channel_kinds, from_epochs, from_raw, plain_names
from ..data.trials import Trials
from ..errors import InputError, listed, warn
from . import bids, headers
from .options import Options

# MNE reads what is left of a cut file, and says so in one of these ways.
_SIGNS_OF_A_CUT = {
    ".fif": "Invalid tag|tag directory missing",
    ".vhdr": "Omitted .* outside data range",
}
_IRRELEVANT = (
    "naming conventions|pass filter|pass cutoff|software filter|coordinate|measurement date|head radius|fiducial"
)


def read(path: Path, options: Options) -> Trials:
    recording = _open(path, options)
    rate = recording.info["sfreq"]
    if options.sfreq is not None and not math.isclose(options.sfreq, rate, rel_tol=1e-6):
        raise InputError(
            f"Its rate is {rate:g} Hz, not sfreq={options.sfreq:g}. To change a rate, resample the trials."
        )
    kinds = _apply_channel_table(recording, path, options)
    if isinstance(recording, mne.BaseEpochs):
        trials = Trials(**from_epochs(recording, options.channels, kinds=kinds, labels=options.labels))
        # EEGLAB counts the events of epochs along the epochs laid end to end, not along the recording.
        return trials.replace(onsets=None) if path.suffix.lower() == ".set" else trials
    bids.check_duration(path, recording.n_times / rate)
    events = bids.events(path, options)
    trials = Trials(
        **from_raw(
            recording, options.channels, kinds=kinds, events=events, mmap=options.mmap, progress=options.progress
        )
    )
    if path.suffix.lower() in (".edf", ".bdf"):
        signals = dict(zip(plain_names(recording.ch_names), headers.edf_signals(path), strict=True))
        trials.unit = _edf_unit({name: signals[name] for name in trials.channels}, rate, trials.unit)
    return trials


def contents(path: Path, options: Options) -> list[str]:
    if path.suffix.lower() in (".edf", ".bdf") and not headers.edf_signals(path):
        notes = mne.read_annotations(path)
        return ["no signals", f"{len(notes)} annotations: {listed(dict.fromkeys(notes.description))}"]
    recording = _open(path, options)
    by_kind = defaultdict(list)
    kinds = channel_kinds(recording, _apply_channel_table(recording, path, options))
    for name, kind in zip(recording.ch_names, kinds, strict=True):
        by_kind[kind].append(name)
    rate = recording.info["sfreq"]
    if isinstance(recording, mne.BaseEpochs):
        lines = [f"{len(recording.events)} epochs from {recording.tmin:g} to {recording.tmax:g} s at {rate:g} Hz"]
        if recording.metadata is not None:
            lines.append(f"metadata: {listed(recording.metadata.columns, 20)}")
    else:
        lines = [f"{recording.n_times / rate:g} s at {rate:g} Hz, with {len(recording.annotations)} annotations"]
    lines += [f"{len(names)} {kind}: {listed(names)}" for kind, names in by_kind.items()]
    if recording.info["bads"]:
        lines.append(f"marked bad: {listed(recording.info['bads'])}")
    return lines


def _open(path: Path, options: Options) -> Any:
    suffix = ".fif" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        recording = _OPENERS[suffix](path, options)
    for message in dict.fromkeys(str(item.message) for item in caught if item.category is RuntimeWarning):
        if suffix in _SIGNS_OF_A_CUT and re.search(_SIGNS_OF_A_CUT[suffix], message):
            raise headers.truncated(f"MNE reports {message.rstrip('.')!r}")
        if not re.search(_IRRELEVANT, message, re.IGNORECASE):
            warn(f"{path.name}: {message}")
    return recording


def _open_edf(path: Path, options: Options) -> Any:
    if not headers.edf_signals(path):
        raise InputError(
            "It holds annotations and no signal. Read the recording that it belongs to; mne.read_annotations opens "
            "this file."
        )
    if headers.edf_has_gaps(path):
        warn(f"{path.name} is marked as discontinuous (EDF+D). Its stretches are joined end to end, without the gaps.")
    try:
        return mne.io.read_raw(path, encoding=options.encoding or "utf8")
    except Exception as error:
        if isinstance(error.__cause__, UnicodeDecodeError):
            raise InputError(
                "Its annotations are not UTF-8. Give their code page, such as encoding='latin1'."
            ) from None
        raise


def _open_brainvision(path: Path, options: Options) -> Any:
    headers.check_brainvision(path)
    return mne.io.read_raw_brainvision(path)


def _open_eeglab(path: Path, options: Options) -> Any:
    try:
        raw = mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if "read_epochs_eeglab" not in str(error):
            raise
        return mne.read_epochs_eeglab(path)
    samples = Path(raw.filenames[0])
    if samples.suffix.lower() == ".fdt" and samples.stat().st_size < (size := 4 * raw.n_times * len(raw.ch_names)):
        raise headers.truncated(f"{samples.name} has {samples.stat().st_size} of {size} bytes")
    return raw


def _open_fif(path: Path, options: Options) -> Any:
    kind = mne.what(path)
    if kind == "epochs":
        return mne.read_epochs(path)
    if kind not in ("raw", "unknown"):
        raise InputError(f"It holds MNE's {kind!r} data, and no raw signal or epochs.")
    return mne.io.read_raw_fif(path)


_OPENERS = {".edf": _open_edf, ".bdf": _open_edf, ".vhdr": _open_brainvision, ".set": _open_eeglab, ".fif": _open_fif}


def _apply_channel_table(recording: Any, path: Path, options: Options) -> dict[str, str]:
    """Mark the bad channels of a BIDS channels.tsv, and return the types that it states."""
    kinds, bad = bids.channels(path, recording.ch_names, options)
    recording.info["bads"] = list(dict.fromkeys([*recording.info["bads"], *bad]))
    return kinds


def _edf_unit(signals: dict[str, headers.EdfSignal], rate: float, unit: str | None) -> str | None:
    if slow := [name for name, signal in signals.items() if signal.rate < rate * (1 - 1e-6)]:
        warn(f"{listed(slow)} had a lower sampling rate, and MNE resampled them to {rate:g} Hz.")
    unknown = {name: signal.unit for name, signal in signals.items() if not signal.in_volts}
    if not unknown:
        return "V"
    if unit is not None or any(signal.in_volts for signal in signals.values()):
        warn(
            f"The unit of {listed(unknown)} is unknown ({listed(dict.fromkeys(unknown.values()))}), so their values "
            "are left as stored and not converted to volts."
        )
    return None
