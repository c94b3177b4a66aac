"""The clock of a discontinuous EDF or BDF file (EDF+D), which MNE reads as if it had no pauses."""

import re
from pathlib import Path

from ..data.clock import Event
from ..errors import InputError
from .headers import edf_header

_TIMED = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14(.*)", re.DOTALL)


def read_clock(path: Path, encoding: str) -> tuple[list[tuple[float, float]], list[Event]] | None:
    """Where the clock jumps, as `(stored seconds, clock seconds)`, and the annotations. None if it never does.

    The first annotation of each data record gives that record's start.
    """
    header = edf_header(path)
    if not header.discontinuous:
        return None
    if not header.annotations:
        raise InputError("It is marked as discontinuous (EDF+D), but lacks the annotations that time its records.")
    starts, events = [], []
    with path.open("rb") as file:
        for record in range((path.stat().st_size - header.size) // header.record_size):
            content = b""
            for offset, size in header.annotations:
                file.seek(header.size + record * header.record_size + offset)
                content += file.read(size) + b"\0"
            lists = [found for part in content.split(b"\0") if part and (found := _TIMED.fullmatch(part))]
            if not lists:
                raise InputError(f"It is marked as discontinuous (EDF+D), but record {record} has no time.")
            starts.append(float(lists[0][1]))
            events += [
                Event(float(found[1]) - starts[0], float(found[2] or 0), text.decode(encoding).partition("@@")[0])
                for found in lists
                for text in found[3].split(b"\x14")
                if text
            ]
    half_sample = 0.5 / max(signal.rate for signal in header.signals)
    resumes = [(0.0, 0.0)]
    for record, start in enumerate(starts):
        stored = record * header.record_seconds
        jump = start - starts[0] - resumes[-1][1] - (stored - resumes[-1][0])
        if jump < -half_sample:
            raise InputError(f"Record {record} starts at {start:g} s, before the record ahead of it has ended.")
        if jump > half_sample:
            resumes.append((stored, start - starts[0]))
    return (resumes, events) if len(resumes) > 1 else None
