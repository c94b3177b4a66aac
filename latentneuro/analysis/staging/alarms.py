"""How early a warning comes before a stage begins, and how often it is false."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._support.summary import Summarised
from ...errors import InputError, check_count, check_number
from .subjects import UNLABELLED, encode

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class EarlyWarning(Summarised):
    """Times are in the unit of `interval`: recordings, unless it was given.

    Attributes:
        alarms: For each subject, whether the alarm is on at each recording.
        onsets: A row for each time that the stage begins: subject, onset, and lead, which is negative if the alarm came
            late and NaN if it never came.
        subjects: A row for each subject: alarms, false_alarms, time_outside the stage, and false_alarm_time.
    """

    stage: Any
    alarms: list[np.ndarray]
    onsets: "pd.DataFrame"
    subjects: "pd.DataFrame"

    @property
    def lead_time(self) -> float:
        """The median lead over the onsets that raised an alarm."""
        leads = self.onsets["lead"].dropna()
        return float(leads.median()) if len(leads) else np.nan

    @property
    def false_alarm_rate(self) -> float:
        """False alarms for each unit of time spent outside the stage."""
        outside = self.subjects["time_outside"].sum()
        return float(self.subjects["false_alarms"].sum() / outside) if outside else np.nan

    def _summary(self) -> tuple[str, dict[str, Any]]:
        leads, subjects = self.onsets["lead"], self.subjects
        return f"Warning of {self.stage!r}", {
            "onsets": f"{len(leads)}: {(leads > 0).sum()} warned ahead, {(leads <= 0).sum()} at or after the onset, "
            f"{leads.isna().sum()} missed",
            "median lead": f"{self.lead_time:g}",
            "false alarms": f"{subjects['false_alarms'].sum()} in a time of {subjects['time_outside'].sum():g} outside "
            f"the stage (rate {self.false_alarm_rate:.3g}), lasting {subjects['false_alarm_time'].sum():g} in all",
        }


def early_warning(
    probabilities: Any,
    stage_labels: Any,
    stage: Any,
    *,
    threshold: float = 0.5,
    sustain: int = 3,
    horizon: int = 0,
    interval: float = 1.0,
    subjects: Any = None,
) -> EarlyWarning:
    """Score the alarm that is on once a stage's probability has reached `threshold` for `sustain` recordings in a row.

    An alarm warns of an onset if it is still on then, or went off at most `horizon` recordings before. One that
    neither warns of the stage nor overlaps it is false. Unlabelled recordings are not held against an alarm.

    Args:
        probabilities: For each subject, the stage's probability at each recording. They must be causal, as a column of
            `stager.probabilities(sequences, causal=True)` is: smoothed ones have seen the onset.
        interval: The time from one recording to the next, in the unit that results should have.
        subjects: Names for the tables.
    """
    import pandas as pd

    check_number("threshold", threshold, above=0, most=1)
    check_count("sustain", sustain)
    check_count("horizon", horizon, least=0)
    check_number("interval", interval, above=0)
    courses = [np.asarray(own, dtype=float) for own in probabilities]
    if not courses or any(own.ndim != 1 or not own.size or np.isnan(own).any() for own in courses):
        raise InputError("probabilities needs one (time,) array without NaN for each subject: the stage's own column.")
    codes, stages = encode(stage_labels, [len(own) for own in courses])
    names = range(len(courses)) if subjects is None else list(subjects)
    if len(names) != len(courses):
        raise InputError(f"subjects needs one name for each of the {len(courses)} sequences.")
    # A group of controls never reaches the stage, and still has a false-alarm rate.
    target = [*stages.tolist(), stage].index(stage)
    alarms = [np.convolve(own >= threshold, np.ones(sustain, int))[: len(own)] == sustain for own in courses]
    onsets, rows = [], []
    for name, alarm, own in zip(names, alarms, codes, strict=True):
        leads, false = _score(alarm, own, target, horizon)
        onsets += [(name, onset * interval, lead * interval) for onset, lead in leads]
        outside = ((own != target) & (own != UNLABELLED)).sum()
        rows.append((name, len(_runs(alarm)), len(false), outside * interval, sum(false) * interval))
    return EarlyWarning(
        stage,
        alarms,
        pd.DataFrame(onsets, columns=["subject", "onset", "lead"]).astype({"onset": float, "lead": float}),
        pd.DataFrame(rows, columns=["subject", "alarms", "false_alarms", "time_outside", "false_alarm_time"]),
    )


def _score(
    alarm: np.ndarray, codes: np.ndarray, target: int, horizon: int
) -> tuple[list[tuple[int, float]], list[int]]:
    """Each onset with its lead, and the length of each false alarm."""
    labelled, raised = np.flatnonzero(codes != UNLABELLED), _runs(alarm)
    leads, earned, previous_end = [], np.zeros(len(raised), bool), 0
    # Runs are found among the labelled recordings, so that a hole in the labels makes no second onset.
    for first, last in _runs(codes[labelled] == target):
        onset, end = labelled[first], labelled[last - 1] + 1
        belongs = (raised[:, 0] < end) & (raised[:, 1] > onset - horizon)
        earned |= belongs
        # A record that opens in the stage does not show its onset.
        if first > 0:
            leads.append((onset, onset - max(raised[belongs, 0][0], previous_end) if belongs.any() else np.nan))
        previous_end = end
    lengths = [int((codes[start:stop] != UNLABELLED).sum()) for start, stop in raised[~earned]]
    return leads, [length for length in lengths if length]


def _runs(flags: np.ndarray) -> np.ndarray:
    """`(runs, 2)`: the start and stop of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
