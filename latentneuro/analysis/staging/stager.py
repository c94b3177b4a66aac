"""Stager: the fitted pipeline, from recordings to stages."""

from collections import deque
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._support.archive import write_archive
from ..._support.files import PathLike
from ..._support.summary import Summarised
from ...data.chunks import columns
from ...data.matching import match_channels, unnamed
from ...errors import InputError, listed
from ...features.wavelets import Window, as_windows
from .embedding import Embedding, recorded
from .frames import Evoked, Frames
from .stage_model import StageModel
from .subjects import as_sequences

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Stager(Summarised):
    """Made by `fit_stages`. Methods take a list with one array for each subject, as it does, and need no labels.

    Attributes:
        stages: The labels, in the order of the columns of probabilities.
        settings: The embedding, delays, dimensions and mixtures in use.
        features: The names of ready features.
        recipe: The `ln.features` steps that made them.
    """

    stages: np.ndarray
    settings: dict[str, Any]
    features: list[str] | None
    recipe: tuple[dict[str, Any], ...]
    _frames: Frames
    _embedding: Embedding
    _model: StageModel
    _selection: list[dict[str, Any]]

    @property
    def evoked(self) -> Evoked | None:
        """How waveforms become features. None if the stager takes ready features."""
        return self._frames.evoked

    @property
    def recording_shape(self) -> tuple[int, ...]:
        """`(features,)`, or `(samples, channels)` of a waveform."""
        return self._frames.shape

    @property
    def windows(self) -> tuple[Window, ...]:
        """The time-frequency windows in use."""
        return () if self.evoked is None else as_windows(self.evoked.windows)

    @property
    def transitions(self) -> "pd.DataFrame":
        """The probability that the next recording is in each stage (column), given this one's (row)."""
        import pandas as pd

        axes = pd.Index(self.stages, name="from"), pd.Index(self.stages, name="to")
        return pd.DataFrame(self._model.params["transitions"].copy(), *axes)

    @property
    def selection(self) -> "pd.DataFrame":
        """Each setting that was tried, with its kappa in the inner folds, best first. Empty if there was no choice."""
        import pandas as pd

        return pd.DataFrame(self._selection, columns=[*self.settings, "kappa"])

    def predict(self, sequences: Any, causal: bool = False) -> list[np.ndarray]:
        """Each subject's stages: the Viterbi path or, with `causal`, the most probable given the recordings so far."""
        if causal:
            return [self.stages[own.argmax(1)] for own in self.probabilities(sequences, causal=True)]
        return [self.stages[self._model.path(own)] for own in self.embed(sequences)]

    def probabilities(self, sequences: Any, causal: bool = False) -> list[np.ndarray]:
        """`(time, stage)` for each subject. With `causal`, no row depends on a later recording."""
        return [self._model.probabilities(own, bool(causal)) for own in self.embed(sequences)]

    def embed(self, sequences: Any) -> list[np.ndarray]:
        """The coordinates that the stage model sees, `(time, dimension)` for each subject, NaN in gaps."""
        frames = (self._frames.reader()(own) for own in self._checked(sequences))
        return [self._embedding(own)[:, : self._model.n_dimensions] for own in frames]

    def online(self) -> "OnlineStager":
        """Follow one new subject, a recording at a time."""
        return OnlineStager(self._frames, self._embedding, self._model)

    def save(self, path: PathLike) -> None:
        """Write the whole pipeline as one .npz file that `ln.load` opens."""
        parts = {"frames": self._frames.to_content(), "embedding": self._embedding.to_content()}
        content = {name.lstrip("_"): value for name, value in vars(self).items()}
        write_archive(path, "stager", content | parts | {"model": asdict(self._model)})

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> "Stager":
        return cls(
            content["stages"],
            content["settings"],
            content["features"],
            tuple(content["recipe"]),
            Frames.from_content(content["frames"]),
            Embedding.from_content(content["embedding"]),
            StageModel(**content["model"]),
            content["selection"],
        )

    def _checked(self, sequences: Any) -> list[np.ndarray]:
        """The subjects' arrays, with named features in the fitted order."""
        arrays, trials = as_sequences(sequences, self.evoked is not None)
        if (
            trials is not None
            and self.features is not None
            and not (unnamed(trials.channels) or unnamed(self.features))
        ):
            order = match_channels(trials.channels, self.features, "the stager was fitted to", noun="features")
            arrays = [columns(array, order) for array in arrays]
        if arrays[0].shape[1:] != self._frames.shape:
            what = "(features,)" if self.evoked is None else "(samples, channels)"
            raise InputError(
                f"Each recording has {what} = {arrays[0].shape[1:]}, but the stager was fitted to "
                f"{self._frames.shape}. Give a list with one array for each subject, recordings first."
            )
        return arrays

    def _summary(self) -> tuple[str, dict[str, Any]]:
        if self.evoked is None:
            takes = f"{self._frames.shape[0]} features"
        else:
            n_samples, n_channels = self._frames.shape
            takes = f"{n_samples} samples x {n_channels} channels at {self.evoked.sfreq:g} Hz"
            takes += f", in {len(self.windows)} wavelet windows"
        facts = {"takes": takes, "settings": ", ".join(f"{name}={value!r}" for name, value in self.settings.items())}
        if self._selection:
            facts["chosen by"] = f"inner folds among {len(self._selection)}, kappa {self._selection[0]['kappa']:.3f}"
        return f"Stager of {listed(self.stages.tolist())}", facts | {"transitions": self.transitions}


class OnlineStager:
    """Made by `stager.online()`. `step` gives what `causal=True` gives for the same recordings."""

    def __init__(self, frames: Frames, embedding: Embedding, model: StageModel) -> None:
        self._frames, self._embedding, self._model = frames, embedding, model
        self.reset()

    def reset(self) -> None:
        """Begin a new subject."""
        self._read = self._frames.reader()
        self._recent: deque[np.ndarray] = deque(maxlen=self._embedding.sizes.n_delays)
        self._filter = self._model.fit.online()

    def step(self, recording: ArrayLike | None) -> np.ndarray:
        """Take in the next recording, or None for one that was missed. Returns each stage's probability."""
        frame = self._read(self._checked(recording)[None])
        coordinates = np.full(self._embedding.sizes.n_dimensions, np.nan)
        if recorded(frame)[0]:
            self._recent.append(frame[0])
            coordinates = self._embedding(np.array(self._recent))[-1]
        return self._filter.step(self._model.standardise(coordinates[None])[0])

    def _checked(self, recording: ArrayLike | None) -> np.ndarray:
        shape = self._frames.shape
        if recording is None:
            return np.full(shape, np.nan)
        try:
            values = np.asarray(recording, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"A recording must be numbers of shape {shape}, or None for a gap.") from None
        if shape not in (values.shape, (*values.shape, 1)):
            raise InputError(f"The recording has shape {values.shape}, but the stager takes one of shape {shape}.")
        if np.isinf(values).any():
            raise InputError("A recording may hold NaN for a missing value, but not infinity.")
        return values.reshape(shape)
