"""Wide CSV and TSV files: a row for each sample, a column for each channel."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..data.frames import from_frame, role_of
from ..data.trials import Trials
from ..errors import InputError, listed, warn
from .delimited import read_table
from .layout import parse_layout
from .options import Options


def read(path: Path, options: Options) -> Trials:
    table, has_header = read_table(path, options.encoding, options.decimal)
    order = None if options.layout is None else parse_layout(options.layout)
    if order is None and not has_header and table.shape[1] >= len(table):
        raise InputError(
            f"The table has shape {table.shape} and no header to show which axis is which. Give "
            "layout='time,channels' or layout='channels,time'."
        )
    if order is not None and "trials" in order:
        raise InputError("A table's layout is 'time,channels' or 'channels,time'. A trial column tells trials apart.")
    if order == ("channels", "time"):
        table = _transposed(table)
    arguments = from_frame(
        table,
        options.channels,
        sfreq=options.sfreq,
        time=options.time,
        trial=options.trial,
        labels=options.labels,
        groups=options.groups,
    )
    trials = Trials(**arguments)
    _point_out_doubts(table, trials, options)
    return trials


def contents(path: Path, options: Options) -> list[str]:
    table, has_header = read_table(path, options.encoding, options.decimal)
    numeric = [name for name in table if table[name].dtype.kind == "f"]
    lines = [f"{len(table)} rows{'' if has_header else ', no header'}", f"numbers: {listed(numeric, 20) or 'none'}"]
    return lines + [f"{name}: {listed(table[name].dropna().unique(), 5)}" for name in table if name not in numeric]


def _transposed(table: pd.DataFrame) -> pd.DataFrame:
    first = table.iloc[:, 0]
    if first.dtype.kind != "f":
        # In a row that starts with "channel", the other cells are the times.
        names = ["time" if str(name).casefold() in ("channel", "channels", "name") else name for name in first]
        table = table.iloc[:, 1:]
    else:
        table = table.drop(columns="Unnamed: 0", errors="ignore")
        names = [f"ch{index}" for index in range(len(table))]
    return pd.DataFrame(table.to_numpy().T, columns=names).infer_objects()


def _point_out_doubts(table: pd.DataFrame, trials: Trials, options: Options) -> None:
    timed = options.time is not None or any(role_of(name) == "time" for name in table)
    steps = np.diff(trials.arrays[0][:, 0])
    if (
        not timed
        and options.channels is None
        and len(steps) > 3
        and steps[0] > 0
        and np.allclose(steps, steps[0], 0.3, 0)
    ):
        name = trials.channels[0]
        warn(f"Column {name!r} rises like a clock, but is read as a channel. If it is the time, give time={name!r}.")
    if not timed and table.index.name == "line" and (gaps := np.flatnonzero(np.diff(table.index) > 1)).size:
        warn(
            f"Empty rows are skipped, first at line {table.index[gaps[0]] + 1}. If they are missing samples, write NaN "
            "in them or add a time column."
        )
