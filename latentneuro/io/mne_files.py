"""EDF, BDF, BrainVision, EEGLAB, FIF and the other formats that MNE opens."""

import re
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import mne

from ..data.clock import Event
from ..data.mne_marks import Marks, eeglab_resumes, marks_of
from ..data.mne_objects import channel_kinds, from_epochs, from_raw, plain_names
from ..data.trials import Trials
from ..errors import InputError, listed, warn
from . import bids, edf_pauses, eeglab, headers
from .options import Options, check_rate

_EDF = (".edf", ".bdf")
# MNE reads what is left of a cut FIF file, and says so in one of these ways.
_SIGNS_OF_A_CUT = "Invalid tag|tag directory missing"
_IRRELEVANT = (
    "naming conventions|pass filter|pass cutoff|software filter|coordinate|measurement date|head radius|fiducial"
    # These are dealt with here.
    "|'boundary' events|Limited .* annotation|epoch has multiple events|Internal Active Shielding"
)


def read(path: Path, options: Options) -> Trials:
    suffix = path.suffix.lower()
    recording = opened(path, options)
    kinds = _apply_channel_table(recording, path, options)
    if isinstance(recording, mne.BaseEpochs):
        check_rate(recording.info["sfreq"], options)
        if suffix != ".set":
            return Trials(**from_epochs(recording, options.channels, kinds=kinds, labels=options.labels))
        # EEGLAB counts the events of epochs along the epochs laid end to end, not along the recording.
        trials = Trials(**from_epochs(recording, options.channels, kinds=kinds)).replace(onsets=None, origins=None)
        return eeglab.with_events(trials, _eeglab_events(path), options.labels, options.keep_bad)
    bids.check_duration(path, recording.n_times / recording.info["sfreq"])
    arguments = from_raw(
        recording,
        options.channels,
        kinds=kinds,
        marks=_marks(recording, path, options),
        reopen=partial(_with_only, path, options, recording.ch_names) if suffix in (*_EDF, ".gdf") else None,
        keep_bad=options.keep_bad,
        mmap=options.mmap,
        progress=options.progress,
    )
    trials = Trials(**arguments)
    check_rate(arguments["sfreq"], options)
    if suffix in _EDF:
        signals = dict(zip(plain_names(recording.ch_names), headers.edf_header(path).signals, strict=True))
        _apply_edf_units(trials, {name: signals[name] for name in trials.channels}, options)
    return trials


def contents(path: Path, options: Options) -> list[str]:
    if path.suffix.lower() in (".edf", ".bdf") and not headers.edf_header(path).signals:
        notes = mne.read_annotations(path)
        return ["no signals", f"{len(notes)} annotations: {listed(dict.fromkeys(notes.description))}"]
    recording = opened(path, options)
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


def opened(path: Path, options: Options) -> Any:
    """MNE's Raw or Epochs. Its warnings are passed on, except those that are dealt with here."""
    suffix = ".fif" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        recording = _OPENERS.get(suffix, _open_other)(path, options)
    # MNE judges annotations against the length of the samples, which is not that of a recording with pauses.
    irrelevant = _IRRELEVANT + "|annotation.*outside.* data range" * bool(caught and _edf_clock(path, options))
    for message in dict.fromkeys(str(item.message) for item in caught if item.category is RuntimeWarning):
        if suffix == ".fif" and re.search(_SIGNS_OF_A_CUT, message):
            raise headers.truncated(f"MNE reports {message.rstrip('.')!r}")
        if not re.search(irrelevant, message, re.IGNORECASE):
            warn(f"{path.name}: {message}")
    return recording


def _open_edf(path: Path, options: Options) -> Any:
    if not headers.edf_header(path).signals:
        raise InputError(
            "It holds annotations and no signal. Read the recording that it belongs to; mne.read_annotations opens "
            "this file."
        )
    try:
        return mne.io.read_raw(path, encoding=options.encoding or "utf8")
    except Exception as error:
        if isinstance(error.__cause__, UnicodeDecodeError):
            raise InputError(
                "Its annotations are not UTF-8. Give their code page, such as encoding='latin1'."
            ) from None
        raise


def _with_only(path: Path, options: Options, every: list[str], names: list[str]) -> Any:
    settings: dict[str, Any] = {"exclude": [name for name in every if name not in names], "verbose": "error"}
    if path.suffix.lower() in _EDF:
        settings |= {"encoding": options.encoding or "utf8", "exclude_after_unique": True}
    return mne.io.read_raw(path, **settings)


def _edf_clock(path: Path, options: Options) -> Any:
    return edf_pauses.read_clock(path, options.encoding or "utf8") if path.suffix.lower() in _EDF else None


def _marks(raw: Any, path: Path, options: Options) -> Marks:
    resumes, notes = _edf_clock(path, options) or (None, None)
    if path.suffix.lower() == ".vhdr":
        resumes = headers.brainvision_resumes(path, raw.info["sfreq"], raw.n_times)
    if path.suffix.lower() == ".lay":
        resumes = headers.persyst_resumes(path, raw.info["sfreq"], raw.n_times)
    if path.suffix.lower() == ".set" and (names := {*raw.annotations.description} & {*eeglab.BOUNDARIES}):
        raw.annotations.rename(dict.fromkeys(names, "boundary"))
        # The Raw's own annotations are cut to its length, which a boundary's duration has nothing to do with.
        whole = mne.read_annotations(path)
        rows = zip(whole.onset, whole.duration, whole.description, strict=True)
        boundaries = [Event(onset, duration, "boundary") for onset, duration, name in rows if name in names]
        resumes = eeglab_resumes(boundaries, raw.n_times, raw.info["sfreq"])
    return marks_of(raw, resumes=resumes, notes=notes, table=bids.events(path, options))


def _eeglab_events(path: Path) -> dict[str, Any]:
    import pymatreader

    with warnings.catch_warnings(action="ignore"):
        stored = pymatreader.read_mat(path, variable_names=["EEG", "event"])
    events = stored.get("EEG", stored).get("event")
    if isinstance(events, list) and events:
        return {field: [event[field] for event in events] for field in events[0]}
    return events if isinstance(events, dict) else {}


def _open_other(path: Path, options: Options) -> Any:
    try:
        return mne.io.read_raw_egi(path) if path.suffix.lower() == ".raw" else mne.io.read_raw(path)
    except (ImportError, RuntimeError) as error:
        if not isinstance(error, ImportError) and "install" not in str(error):
            raise
        raise InputError(f"MNE needs another package to read {path.suffix}: {error}") from None


def _open_persyst(path: Path, options: Options) -> Any:
    if path.suffix != ".lay" and not path.with_suffix(".lay").exists():
        raise InputError("MNE opens a Persyst file only if its name ends in .lay in lower case. Rename it.")
    return mne.io.read_raw_persyst(path.with_suffix(".lay"))


def _open_brainvision(path: Path, options: Options) -> Any:
    headers.check_brainvision(path)
    raw = mne.io.read_raw_brainvision(path)
    if not len(raw.annotations) and (count := headers.count_markers(path, raw.n_times)):
        raise InputError(
            f"MNE read none of the {count} markers in its marker file. If that file's lines end as on an old Mac, "
            "save it again with Windows or Unix line ends."
        )
    return raw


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
    if kind == "evoked":
        # `what` fails to open raw data with active shielding, and then takes them for this.
        with suppress(ValueError):
            return mne.io.read_raw_fif(path, allow_maxshield="yes")
    if kind not in ("raw", "unknown"):
        raise InputError(f"It holds MNE's {kind!r} data, and no raw signal or epochs.")
    return mne.io.read_raw_fif(path, allow_maxshield="yes")


_OPENERS = {
    ".edf": _open_edf,
    ".bdf": _open_edf,
    ".vhdr": _open_brainvision,
    ".set": _open_eeglab,
    ".fif": _open_fif,
    ".lay": _open_persyst,
}


def _apply_channel_table(recording: Any, path: Path, options: Options) -> dict[str, str]:
    """Mark the bad channels of a BIDS channels.tsv, and return the types that it states."""
    kinds, bad = bids.channels(path, recording.ch_names, options)
    recording.info["bads"] = list(dict.fromkeys([*recording.info["bads"], *bad]))
    return kinds


def _apply_edf_units(trials: Trials, signals: dict[str, headers.EdfSignal], options: Options) -> None:
    rate = trials.sfreq or 0.0
    if slow := [name for name, signal in signals.items() if signal.rate < rate * (1 - 1e-6)]:
        warn(f"{listed(slow)} had a lower sampling rate, and MNE resampled them to {rate:g} Hz.")
    unknown = {name: signal.unit for name, signal in signals.items() if not signal.in_volts}
    if unknown and options.unit is None and (trials.unit is not None or len(unknown) < len(signals)):
        warn(
            f"The unit of {listed(unknown)} is unknown ({listed(dict.fromkeys(unknown.values()))}), so their values "
            "are left as stored and not converted to volts."
        )
    if options.unit is None and trials.channel_types:
        trials.channel_types |= {name: f"{trials.channel_types[name]} in {unit}" for name, unit in unknown.items()}
    trials.unit = None if unknown else "V"
