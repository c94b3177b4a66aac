"""The tables of an NWB file that give events, and those that mark bad data."""

import logging
import math
from typing import Any

import numpy as np

from ..data.clock import Event, label_text
from ..errors import InputError, listed
from .options import Options

_log = logging.getLogger("latentneuro")
INVALID = "invalid_times"
_LABEL_COLUMNS = ("label", "condition", "trial_type")
_EVENT_COLUMNS = ("event_type", "annotation")


def texts(table: Any, column: str) -> list[str]:
    def text(value: Any) -> str:
        if isinstance(value, list | np.ndarray):
            return "/".join(map(text, value))
        return label_text(value.decode(errors="replace") if isinstance(value, bytes) else value)

    return [text(value) for value in table[column][:]]


def invalid_times(file: Any) -> list[Event]:
    """Named as MNE names bad data, so that an epoch under one is dropped."""
    table = intervals(file).get(INVALID)
    spans = [] if table is None else zip(table["start_time"][:], table["stop_time"][:], strict=True)
    return [Event(float(start), float(stop - start), f"BAD_{INVALID}") for start, stop in spans if stop >= start]


def intervals(file: Any) -> dict[str, Any]:
    from pynwb.epoch import TimeIntervals

    elsewhere = {item.name: item for item in file.objects.values() if isinstance(item, TimeIntervals)}
    return elsewhere | dict(file.intervals or {})


def event_lists(file: Any) -> dict[str, Any]:
    """Tables and series of moments, as against intervals."""
    from pynwb.misc import AnnotationSeries

    return {
        item.name: item
        for item in file.objects.values()
        if isinstance(item, AnnotationSeries) or "timestamp" in _columns(item)
    }


def _columns(item: Any) -> tuple[str, ...]:
    return tuple(getattr(item, "colnames", None) or ())


def rows_of(name: str, item: Any, column: str | None) -> list[Event]:
    if not _columns(item):
        notes = zip(item.get_timestamps()[:], item.data[:], strict=True)
        return [Event(float(time), 0.0, label_text(text) or name) for time, text in notes]
    usual = (*_LABEL_COLUMNS, *(_EVENT_COLUMNS if "timestamp" in item.colnames else ()))
    column = column or next((column for column in usual if column in item.colnames), None)
    labels = [name] * len(item) if column is None else texts(item, column)
    how = f"its column {column!r}" if column else "its name; labels= takes a column instead"
    _log.info("%d events come from the table %r, labelled by %s.", len(item), name, how)
    if "start_time" in item.colnames:
        starts = np.asarray(item["start_time"][:])
        durations = np.asarray(item["stop_time"][:]) - starts
    else:
        starts = np.asarray(item["timestamp"][:])
        durations = np.asarray(item["duration"][:]) if "duration" in item.colnames else np.zeros(len(starts))
    rows = zip(starts.tolist(), np.nan_to_num(durations).tolist(), labels, strict=True)
    return [Event(start, duration, label or "n/a") for start, duration, label in rows if math.isfinite(start)]


def events_of(file: Any, options: Options) -> list[Event]:
    tables = intervals(file) | event_lists(file)
    if options.events is not None:
        if options.events not in tables:
            raise InputError(f"No interval table is named {options.events!r}. It has {listed(tables) or 'none'}.")
        tables = {options.events: tables[options.events]}
    else:
        tables.pop(INVALID, None)
    if options.labels is not None:
        columns = dict.fromkeys(column for table in tables.values() for column in _columns(table))
        tables = {name: table for name, table in tables.items() if options.labels in _columns(table)}
        if not tables:
            raise InputError(
                f"No interval column is named {options.labels!r}. There are {listed(columns, 30) or 'none'}."
            )
        if len(tables) > 1 and "trials" not in tables:
            raise InputError(f"{options.labels!r} is a column of {listed(tables)}. Choose one table with events=.")
    if "trials" in tables:
        if others := [name for name in tables if name != "trials"]:
            _log.info("For the events of %s in place of the trials, give events= (--intervals).", listed(others))
        tables = {"trials": tables["trials"]}
    return sorted(event for name, table in tables.items() for event in rows_of(name, table, options.labels))
