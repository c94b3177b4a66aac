"""Putting kinematics on the clock of the neural data."""

from typing import Any

import numpy as np

from ...data.trials import Trials, comes_from
from ...errors import InputError, warn
from ...features.bins import means
from ...features.streaming import blocks


def in_step(neural: Trials, kinematics: Trials) -> bool:
    """Whether the two have the same samples, as far as they tell.

    Epochs around the same events count as in step, since a user may shift one window to allow for a delay.
    """
    if len(neural) != len(kinematics) or (neural.lengths != kinematics.lengths).any():
        return False
    if not have_clocks(neural, kinematics):
        return True
    apart = (_onsets(neural) - _onsets(kinematics)) * _rate(neural)
    shift = (neural.tmin - kinematics.tmin) * _rate(neural) if len(neural) > 1 and neural.elapsed is None else 0.0
    same_rate = np.isclose(_rate(neural), _rate(kinematics))
    return bool(same_rate and min(np.abs(apart).max(), np.abs(apart - shift).max()) < 0.25)


def have_clocks(*recordings: Trials) -> bool:
    return all(trials.sfreq and trials.onsets is not None for trials in recordings)


def raw_lag(neural: Any, kinematics: Any) -> float:
    """The seconds by which one MNE Raw starts after the other. `Trials` count from each one's own first sample."""
    if not (comes_from(neural, "mne.io", "BaseRaw") and comes_from(kinematics, "mne.io", "BaseRaw")):
        return 0.0
    dates = [raw.info["meas_date"] for raw in (neural, kinematics)]
    lag = kinematics.first_time - neural.first_time + (0.0 if None in dates else (dates[1] - dates[0]).total_seconds())
    durations = [raw.n_times / raw.info["sfreq"] for raw in (neural, kinematics)]
    if abs(lag) * neural.info["sfreq"] < 0.5:
        return 0.0
    # An array that was made for a cropped recording, or a file exported later, has a start that means nothing.
    if np.isclose(*durations) or dates.count(None) == 1:
        warn(
            f"By their headers, the kinematics start {lag:.10g} s after the neural data. They are taken to begin "
            "together, since they are equally long or only one has a date. If they did not, crop both to the span "
            "that they share.",
            "clock",
        )
        return 0.0
    return float(lag)


def later_by(trials: Trials, seconds: Any) -> Trials:
    return trials.replace(onsets=_onsets(trials) + seconds) if np.any(seconds) else trials


def aligned(neural: Trials, kinematics: Trials) -> tuple[Trials, Trials]:
    """Both over the span that they share, where their clocks tell which samples belong together."""
    if not have_clocks(neural, kinematics) or in_step(neural, kinematics):
        return neural, kinematics
    if len(neural) == len(kinematics) and _overlaps(neural, kinematics).diagonal().all():
        return on_shared_clock(neural, kinematics, np.eye(len(neural), dtype=bool))
    together = np.ones((len(neural), len(kinematics)), bool)
    if neural.groups is not None and kinematics.groups is not None:
        together = neural.groups.astype(str)[:, None] == kinematics.groups.astype(str)
    return on_shared_clock(neural, kinematics, together)


def on_shared_clock(neural: Trials, kinematics: Trials, together: np.ndarray) -> tuple[Trials, Trials]:
    """The neural samples during which the movement is known, and the movement at each of them.

    Args:
        together: `(neural trials, kinematic trials)`: whether the two are timed by the same clock.
    """
    rate = _rate(neural)
    places, movement = [], []
    reached = np.zeros(len(neural), int)
    for own, other in np.argwhere(_overlaps(neural, kinematics) & together).tolist():
        start, values = _during(neural, own, kinematics, other)
        if not len(values):
            continue
        if start < reached[own]:
            raise InputError(
                f"Several trials of the kinematics cover the time of neural trial {own}, so their clocks cannot pair "
                "them. Give both the same trials, or groups that name their recordings."
            )
        reached[own] = start + len(values)
        places.append((own, slice(start, start + len(values))))
        movement.append(values)
    if not places:
        spans = [f"{_onsets(trials).min():.12g} to {_ends(trials).max():.12g} s" for trials in (neural, kinematics)]
        if len(neural) == len(kinematics) and (neural.lengths == kinematics.lengths).all():
            warn(
                f"The clocks of the neural data ({spans[0]}) and the kinematics ({spans[1]}) share no time. Their "
                "samples are paired in order, which is right only if they began together.",
                "clock",
            )
            return neural, kinematics.replace(onsets=None)
        raise InputError(
            f"The neural data run from {spans[0]} and the kinematics from {spans[1]}, so they share no time. Put them "
            "on one clock."
        )
    kept = sum(map(len, movement))
    if kept < neural.lengths.sum():
        warn(
            f"The neural data and the kinematics are aligned by their clocks. They share {kept / rate:g} s of the "
            f"{neural.lengths.sum() / rate:g} s of neural data, and the rest is left out.",
            "clock",
        )
    shared = neural[[own for own, _ in places]].replace(
        data=[neural.arrays[own][rows] for own, rows in places],
        onsets=[_onsets(neural)[own] + rows.start / rate for own, rows in places],
        inputs=None,
        events=None,
        elapsed=None,
    )
    facts = {"channels": kinematics.channels, "unit": kinematics.unit, "channel_types": None, "recipe": ()}
    return shared, shared.replace(data=movement, **facts)


def _during(neural: Trials, own: int, kinematics: Trials, other: int) -> tuple[int, np.ndarray]:
    """The first neural sample that a trial of kinematics covers, and the kinematics from there on."""
    values = kinematics.arrays[other]
    size = _rate(kinematics) / _rate(neural)
    offset = (_onsets(neural)[own] - _onsets(kinematics)[other]) * _rate(kinematics)
    places = offset + np.arange(neural.lengths[own] + 1) * size
    if size > 1 + 1e-6:
        edges = np.ceil(places - 1e-3).astype(int)
        inside = np.flatnonzero((edges >= 0) & (edges <= len(values)))
        if len(inside) < 2:
            return 0, values[:0]
        edges = edges[inside]
        return int(inside[0]), np.concatenate(list(means(blocks(values[edges[0] : edges[-1]]), edges - edges[0])))
    places = np.round(places[:-1], 3)
    inside = np.flatnonzero((places >= 0) & (places <= len(values) - 1))
    before, after = np.floor(places[inside]).astype(int), np.ceil(places[inside]).astype(int)
    weight = (places[inside] - before)[:, None]
    return int(inside[0]) if len(inside) else 0, (1 - weight) * values[before] + weight * values[after]


def _overlaps(first: Trials, second: Trials) -> np.ndarray:
    return (_onsets(first)[:, None] < _ends(second)) & (_onsets(second) < _ends(first)[:, None])


def _onsets(trials: Trials) -> np.ndarray:
    return np.asarray(trials.onsets, np.float64)


def _ends(trials: Trials) -> np.ndarray:
    return _onsets(trials) + trials.lengths / _rate(trials)


def _rate(trials: Trials) -> float:
    return trials.sfreq or 1.0
