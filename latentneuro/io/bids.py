"""The BIDS files beside a recording: events.tsv, channels.tsv and the JSON description."""

import json
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..data.clock import Event
from ..errors import InputError, listed, warn
from .headers import truncated
from .options import Options

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger("latentneuro")
_KINDS = {
    **{kind: kind for kind in ("eeg", "ecog", "seeg", "dbs", "ecg", "eog", "emg", "resp", "gsr", "pupil", "eyegaze")},
    **dict.fromkeys(("misc", "audio", "pd", "adc", "dac", "sysclock", "ppg", "other"), "misc"),
    **{"trig": "stim", "heog": "eog", "veog": "eog", "temp": "temperature"},
}
_TYPED_BY_MNE = ("meg", "nirs", "ref", "hlu", "fiterr")
_NOT_STATED = ("", "n/a", "na", "nan")


def events(path: Path, options: Options) -> list[Event] | None:
    """The rows of events.tsv, labelled by the column `options.labels`; None where there is no such file."""
    source = _beside(path, "events.tsv")
    if not source.exists():
        if options.labels is not None:
            raise InputError(f"labels={options.labels!r} names a column of {source.name}, which is not beside it.")
        return None
    table = _table(source, "onset", ("onset", "duration"), options)
    if options.labels is not None and options.labels.casefold() not in table:
        raise InputError(f"{source.name} has no column {options.labels!r}. It has {listed(table.columns, 20)}.")
    if table.empty:
        _log.info("%s has no rows, so the recording's own events are used.", source.name)
        return None
    usual = [name for name in ("trial_type", "value") if name in table and any(map(_stated, table[name]))]
    column = options.labels.casefold() if options.labels else next(iter(usual), None)
    if table["onset"].isna().any():
        lines = listed(table.index[table["onset"].isna()])
        warn(f"{source.name}: the rows without an onset are left out (line {lines}).")
        table = table.dropna(subset="onset")
    _log.info("Events come from %s%s.", source.name, f", labelled by {column!r}" if column else "")
    labels = [label or "n/a" for label in table[column]] if column else ["event"] * len(table)
    durations = table["duration"].fillna(0.0) if "duration" in table else [0.0] * len(table)
    rows = zip(table["onset"], durations, labels, strict=True)
    return sorted(Event(float(onset), float(duration), label) for onset, duration, label in rows)


def channels(path: Path, names: Sequence[str], options: Options) -> tuple[dict[str, str], list[str]]:
    """The types and the bad channels that channels.tsv states, under the recording's own `names`."""
    source = _beside(path, "channels.tsv")
    if not source.exists():
        return {}, []
    known = {_plain(name): name for name in names} | {name: name for name in names}
    kinds, bad, strangers = {}, [], []
    for line, row in _table(source, "name", (), options).iterrows():
        name = known.get(row["name"]) or known.get(_plain(row["name"]))
        status = row.get("status", "").casefold()
        if status not in ("good", "bad", *_NOT_STATED):
            raise InputError(f"{source.name}, line {line}: the status is {row['status']!r}, not good, bad or n/a.")
        if name is None:
            strangers.append(row["name"])
            continue
        if kind := _KINDS.get(row.get("type", "").casefold()):
            kinds[name] = kind
        elif _stated(row.get("type", "")) and not row["type"].casefold().startswith(_TYPED_BY_MNE):
            warn(f"{source.name}, line {line}: {row['type']!r} is not a BIDS channel type, and is ignored.")
        if status == "bad":
            bad.append(name)
    if strangers:
        warn(f"{source.name} lists {listed(strangers)}, which the recording does not have.")
    return kinds, bad


def check_duration(path: Path, seconds: float) -> None:
    """Refuse a recording that is clearly shorter than its description says."""
    source = path.with_suffix(".json")
    try:
        stated = float(json.loads(source.read_bytes())["RecordingDuration"])
    except (OSError, ValueError, KeyError, TypeError):
        return
    if seconds < 0.99 * stated - 1:
        raise truncated(f"it lasts {seconds:g} s, and {source.name} says {stated:g} s")


def _beside(path: Path, ending: str) -> Path:
    stem = re.sub(r"(_split-\d+)?(_(eeg|ieeg|meg|emg))?\.\w+(\.gz)?$", "", path.name)
    return path.with_name(f"{stem}_{ending}")


def _plain(name: str) -> str:
    return name.rstrip(". ").casefold()


def _stated(cell: str) -> bool:
    return cell.casefold() not in _NOT_STATED


def _table(source: Path, key: str, numeric: Sequence[str], options: Options) -> "pd.DataFrame":
    from .delimited import read_text_table

    try:
        return read_text_table(source, key, numeric, options.encoding)
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from None
