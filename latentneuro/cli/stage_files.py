"""From what the readers give to what staging takes: a sequence and its labels for each subject."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis.staging import Stager
from ..data.clock import label_text
from ..data.trials import Trials
from ..errors import InputError

_log = logging.getLogger("latentneuro")
_SLOWEST_WAVEFORM = 100  # Hz


class Subjects(NamedTuple):
    sequences: Any
    labels: list[np.ndarray]  # text, and empty where there is none
    names: list[str]
    evoked: bool
    trials: Trials


def labelled_subjects(trials: Trials, files: Sequence[Path], evoked: bool) -> Subjects:
    """Subjects to learn from. Trials that have a stage each are evoked potentials."""
    # A stage lasts; a marker does not.
    staged = any(event.duration for found in trials.events or () for event in found)
    if trials.labels is None and not staged:
        raise InputError(
            "The files hold no stage labels. Name the variable or column that has them with --labels, or apply a saved "
            "stager with --stager."
        )
    if trials.labels is not None and (evoked or not staged):
        _log.info("Each trial has one stage, so each is taken as an evoked potential, in the order of the file.")
        return _from_trials(trials, files)
    if not evoked and min(trials.sfreq or 0, trials.n_channels) >= _SLOWEST_WAVEFORM:
        _log.info("Each row is taken as %d ready features. If rows are waveforms, give --evoked.", trials.n_channels)
    return _from_rows(trials, files, evoked)


def subjects_for(stager: Stager, trials: Trials, files: Sequence[Path]) -> Subjects:
    """Subjects in the form that a fitted stager takes."""
    if (evoked := stager.evoked) is None:
        return _from_rows(trials, files, False)
    same_rate = math.isclose(trials.sfreq or evoked.sfreq, evoked.sfreq, rel_tol=1e-5)
    if not same_rate or (trials.sfreq is not None and abs(trials.tmin - evoked.tmin) > 0.5 / evoked.sfreq):
        raise InputError(
            f"The waveforms are sampled at {trials.sfreq:g} Hz from {trials.tmin:g} s, but the stager was fitted at "
            f"{evoked.sfreq:g} Hz from {evoked.tmin:g} s. Use --resample or --window to match them."
        )
    in_rows = (trials.n_channels, 1) == stager.recording_shape
    return _from_rows(trials, files, True) if in_rows else _from_trials(trials, files)


def _from_rows(trials: Trials, files: Sequence[Path], evoked: bool) -> Subjects:
    """Each trial is a sequence, whose labels the reader has turned into events."""
    rate, labels = trials.sfreq or 1.0, []
    for length, events in zip(trials.lengths, trials.events or [[]] * len(trials), strict=True):
        own = np.full(length, "", object)
        for onset, duration, label in events:
            own[max(round(onset * rate), 0) : max(round((onset + duration) * rate), 0)] = label
        labels.append(own.astype(str))
    is_one = len(trials) == 1 or trials.elapsed is not None
    numbered = [files[0].stem if is_one else str(index) for index in range(len(trials))]
    names = numbered if trials.groups is None else list(map(label_text, trials.groups))
    return Subjects(trials.arrays if evoked else trials, labels, names, evoked, trials)


def _from_trials(trials: Trials, files: Sequence[Path]) -> Subjects:
    """Each trial is a recording, and each group a subject."""
    groups = np.array([files[0].stem] * len(trials) if trials.groups is None else list(map(label_text, trials.groups)))
    labels = np.array([""] * len(trials) if trials.labels is None else list(map(label_text, trials.labels)))
    names = list(dict.fromkeys(groups.tolist()))
    sequences = [trials[groups == name] for name in names]
    return Subjects(sequences, [labels[groups == name] for name in names], names, True, trials)
