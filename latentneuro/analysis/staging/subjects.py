"""Users' sequences, stage labels and allowed transitions, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from ...data.convert import as_trials
from ...data.trials import Trials
from ...errors import InputError, listed

UNLABELLED = -1
Moves = Mapping[Any, Any]

EPILEPTOGENESIS: Moves = {
    "baseline": ("silent",),
    "silent": ("latent",),
    "latent": ("chronic", "baseline"),
    "chronic": ("baseline",),
}


@dataclass(frozen=True)
class Labelled:
    """Sequences with their labels as indices into `stages`."""

    sequences: list[np.ndarray]
    codes: list[np.ndarray]
    stages: np.ndarray
    subjects: np.ndarray  # whose each sequence is
    features: list[str] | None
    recipe: tuple[dict[str, Any], ...]

    @classmethod
    def of(cls, sequences: Any, stage_labels: Any, subjects: Any, waveforms: bool) -> "Labelled":
        arrays, trials = as_sequences(sequences, waveforms)
        if subjects is None:
            subjects = np.arange(len(arrays)) if trials is None or trials.groups is None else trials.groups
        if np.shape(subjects) != (len(arrays),):
            raise InputError(f"subjects needs one name for each of the {len(arrays)} sequences.")
        codes, stages = encode(stage_labels, [len(array) for array in arrays])
        features, recipe = (None, ()) if trials is None else (trials.channels, trials.recipe)
        return cls(arrays, codes, stages, np.asarray(subjects), features, recipe)

    def only(self, chosen: Iterable[int]) -> "Labelled":
        chosen = list(chosen)
        sequences, codes = ([values[index] for index in chosen] for values in (self.sequences, self.codes))
        return replace(self, sequences=sequences, codes=codes, subjects=self.subjects[chosen])

    def recoded(self) -> "Labelled":
        """With the stages that these labels alone give, so that not even their order comes from other subjects."""
        codes, stages = encode([decode(own, self.stages) for own in self.codes], list(map(len, self.codes)))
        return replace(self, codes=codes, stages=stages)

    def folds(self, count: int | None) -> list[tuple[np.ndarray, np.ndarray]]:
        """Training and test sequences, with each subject whole. Subjects are dealt in turn, whatever their labels."""
        order = {subject: index for index, subject in enumerate(dict.fromkeys(self.subjects.tolist()))}
        fold = np.array([order[subject] for subject in self.subjects.tolist()]) % (count or len(order))
        return [(np.flatnonzero(fold != index), np.flatnonzero(fold == index)) for index in np.unique(fold)]


def as_sequences(sequences: Any, waveforms: bool) -> tuple[list[np.ndarray], Trials | None]:
    """One array for each subject and, for ready features, the Trials that name them."""
    if not waveforms:
        trials = as_trials(sequences)
        return trials.arrays, trials
    advice = "Give a list with one (recordings, samples) or (recordings, samples, channels) array for each subject."
    if not isinstance(sequences, list | tuple | np.ndarray) or not len(sequences):
        raise InputError(f"Expected evoked potentials. {advice}")
    arrays = []
    for index, own in enumerate(sequences):
        # float32 and memory-mapped waveforms stay as they are: one subject at a time is converted later.
        try:
            array = np.asarray(own.arrays if isinstance(own, Trials) else own)
        except ValueError:
            raise InputError(f"The recordings of subject {index} differ in length. Cut them to one window.") from None
        if array.dtype.kind not in "fiu" or array.ndim not in (2, 3) or not array.size:
            raise InputError(f"Subject {index} has {array.dtype} values of shape {array.shape}. {advice}")
        arrays.append(np.atleast_3d(array))
        if arrays[-1].shape[1:] != arrays[0].shape[1:]:
            raise InputError(
                f"The recordings of subject {index} have (samples, channels) {arrays[-1].shape[1:]}, but those of "
                f"subject 0 have {arrays[0].shape[1:]}. Cut them to one window."
            )
        if (infinite := np.isinf(arrays[-1]).any((1, 2))).any():
            raise InputError(f"Recording {infinite.argmax()} of subject {index} holds infinity. Set it to NaN.")
    return arrays, None


def encode(stage_labels: Any, lengths: list[int]) -> tuple[list[np.ndarray], np.ndarray]:
    """Codes for each sequence, and the stages: numbers in rising order, names in the order in which they appear."""
    try:
        given = list(stage_labels)
    except TypeError:
        raise InputError("stage_labels must be a list with one array of labels for each subject.") from None
    if len(lengths) == 1 and given and np.ndim(given[0]) == 0:
        given = [given]
    if len(given) != len(lengths):
        raise InputError(
            f"There are {len(lengths)} sequences but {len(given)} entries in stage_labels. Give one array of labels "
            "for each."
        )
    labels = [_labels(own, length, index) for index, (own, length) in enumerate(zip(given, lengths, strict=True))]
    stages = [label for label in dict.fromkeys(chain(*labels)) if label is not None]
    if all(isinstance(stage, Real) for stage in stages):
        stages.sort()
    elif not all(isinstance(stage, str) for stage in stages):
        raise InputError(f"Stage labels must be all text or all numbers, but they are {listed(stages)}.")
    codes = {stage: code for code, stage in enumerate(stages)} | {None: UNLABELLED}
    return [np.array([codes[label] for label in own]) for own in labels], np.array(stages)


def decode(codes: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """The user's labels, with None for a missing one."""
    return stages[codes] if (codes != UNLABELLED).all() else np.array([*stages.tolist(), None], object)[codes]


def stage_index(stage: Any, stages: np.ndarray, option: str) -> int:
    if stage not in stages.tolist():
        raise InputError(f"{option} names {stage!r}, but the stages are {listed(stages.tolist(), 20)}.")
    return int(stages.tolist().index(stage))


def count_moves(codes: list[np.ndarray], n_stages: int) -> np.ndarray:
    """How often each label (row) is followed by each (column). A hole in the labels counts as one step."""
    counts = np.zeros((n_stages, n_stages))
    for own in codes:
        known = own[own != UNLABELLED]
        np.add.at(counts, (known[:-1], known[1:]), 1)
    return counts


def check_allowed(allowed: Moves | str | None, data: Labelled) -> None:
    """Refuse unknown stages, and labels that make a move which `allowed` rules out."""
    if allowed is None or (isinstance(allowed, str) and allowed == "observed"):
        return
    if not isinstance(allowed, Mapping):
        raise InputError(f'allowed must map each stage to those that may follow it, or be "observed", not {allowed!r}.')
    for stage in chain(*_pairs(allowed)):
        stage_index(stage, data.stages, "allowed")
    if not len(data.stages):
        return
    table = allowed_table(allowed, data)
    for subject, codes in zip(data.subjects.tolist(), data.codes, strict=True):
        # A hole in the labels may hide the stages in between.
        ruled_out = ~table[codes[:-1], codes[1:]] & (codes[:-1] != UNLABELLED) & (codes[1:] != UNLABELLED)
        if ruled_out.any():
            time = int(ruled_out.argmax())
            source, target = data.stages[codes[time : time + 2]].tolist()
            raise InputError(
                f"The labels of subject {subject!r} move from {source!r} to {target!r} after recording {time}, which "
                "allowed rules out. Allow it, or correct the labels."
            )


def allowed_table(allowed: Moves | str | None, data: Labelled) -> np.ndarray:
    """(from, to). A stage may always last."""
    stages = data.stages.tolist()
    if allowed is None:
        return np.ones((len(stages), len(stages)), bool)
    if isinstance(allowed, str):
        table = count_moves(data.codes, len(stages)) > 0
    else:
        pairs = _pairs(allowed)
        table = np.array([[(source, target) in pairs for target in stages] for source in stages])
    return table | np.eye(len(stages), dtype=bool)


def _pairs(allowed: Moves) -> list[tuple[Any, Any]]:
    return [
        (source, target)
        for source, targets in allowed.items()
        for target in (source, *([targets] if np.isscalar(targets) else targets))
    ]


def _labels(values: Any, length: int, index: int) -> list[Any]:
    import pandas as pd

    array = np.array(values, dtype=object)
    if array.shape != (length,):
        raise InputError(
            f"Subject {index} has {length} recordings, but its labels have shape {array.shape}. Give one label for "
            "each recording, with None where the stage is unknown."
        )
    array[pd.isna(array)] = None
    plain = (label.item() if isinstance(label, np.generic) else label for label in array)
    text = (label.decode() if isinstance(label, bytes) else label for label in plain)
    return [None if label == "" else label for label in text]
