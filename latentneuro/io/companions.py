"""What the variables beside a signal say of it: its times, labels and groups."""

import logging
from typing import Any

import numpy as np

from ..data.clock import events_from_labels, seconds_in_unit, states_unit
from ..data.stamps import in_seconds, timing, unbroken
from ..errors import InputError, listed, warn
from .options import Options

# For each trial to be: its stored array, its rows there, and the sample number of each row.
Places = list[tuple[int, slice, Any]]

_log = logging.getLogger("latentneuro")


def described(value: Any) -> str:
    """A variable's shape and type, or its value if it has only one."""
    if isinstance(value, list):
        return f"{len(value)} arrays of {listed(dict.fromkeys(np.shape(item) for item in value), 2)}"
    if value.size == 1:
        return repr(value.item())
    return (
        f"{value.shape} text: {listed(value.ravel()[:3].tolist())}"
        if value.dtype.kind in "US"
        else f"{value.shape} {value.dtype}"
    )


def timed(
    lengths: list[int], facts: dict[str, Any], found: dict[str, str], options: Options, is_trials: bool
) -> tuple[Places, dict[str, Any]]:
    places: Places = [(at, slice(None), range(length)) for at, length in enumerate(lengths)]
    stated = float(facts["sfreq"].flat[0]) if "sfreq" in facts else None
    if stated and options.sfreq and not np.isclose(stated, options.sfreq):
        warn(f"sfreq={options.sfreq:g} replaces the file's {stated:g} Hz. The data are not resampled.", "clock")
    clock = {"sfreq": options.sfreq or stated, "tmin": float(facts["tmin"].flat[0]) if "tmin" in facts else 0.0}
    if "time" not in facts:
        return places, clock
    name, times = found["time"], facts["time"]
    unit = seconds_in_unit(name.rpartition(".")[2]) or 1.0
    stored = times if isinstance(times, list) else [times]
    stamps = [in_seconds(np.ravel(item).astype(float), unit, repr(name)) for item in stored]
    if [len(item) for item in stamps] * (1 if isinstance(times, list) else len(lengths)) != lengths:
        warn(f"{name!r} is not used: it is {described(times)}, but the first trial has {lengths[0]} samples.")
        return places, clock
    owners = None
    if len(lengths) == 1 and len(pieces := unbroken(stamps[0])) > 1:
        places = [(0, slice(piece[0], piece[-1] + 1), None) for piece in pieces]
        stamps = [stamps[0][piece] for piece in pieces]
        owners = np.zeros(len(pieces), int)
    numbers, stamped = timing(
        stamps,
        repr(name),
        clock["sfreq"],
        unit_stated=states_unit(name.rpartition(".")[2]),
        aligned=is_trials,
        owners=owners,
    )
    return [(at, rows, numbers[index % len(numbers)]) for index, (at, rows, _) in enumerate(places)], clock | stamped


def per_trial(
    lengths: list[int],
    places: Places,
    facts: dict[str, Any],
    found: dict[str, str],
    options: Options,
    sfreq: float | None,
) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for role in ("labels", "groups", "onsets"):
        if role not in facts:
            continue
        name, value = found[role], facts[role]
        values = np.concatenate([item.ravel() for item in value]) if isinstance(value, list) else value.ravel()
        if values.dtype.kind == "S":
            values = np.char.decode(values, "utf-8", "replace")
        elif role != "onsets" and values.dtype.kind in "fu" and np.isfinite(values).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
        if role == "onsets" and len(places) > len(lengths):
            continue
        if len(values) == len(lengths) or (len(values) == 1 and role == "groups"):
            _log.info("%r gives the %s.", name, role)
            result[role] = np.broadcast_to(values, len(places))
        elif role == "labels" and len(values) == sum(lengths):
            _log.info("%r has a label for each sample, so its runs become events.", name)
            parts = np.split(values, np.cumsum(lengths)[:-1])
            result["events"] = [events_from_labels(parts[at][rows], sfreq, number) for at, rows, number in places]
        else:
            problem = f"{name!r} has {len(values)} values, but the data as read have {len(lengths)} trials"
            if getattr(options, role, None) is not None:
                raise InputError(f"{problem}. Check {role}= and layout=.")
            warn(f"{problem}, so it is not used as {role}.")
    return result
