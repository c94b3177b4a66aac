"""What EDF, BrainVision and Persyst headers promise. MNE reads the samples, but reads a cut file without complaint."""

import re
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

_EDF_BLOCK = 256
_DAY = 86_400
# The last is "µV" in Shift JIS.
_VOLTS = ("V", "mV", "uV", "\u00b5V", "\x83\xcaV")
_BYTES_IN_A_SAMPLE = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


class EdfSignal(NamedTuple):
    unit: str
    rate: float

    @property
    def in_volts(self) -> bool:
        """Whether MNE knows the unit, and so returns volts."""
        return self.unit in _VOLTS


class EdfHeader(NamedTuple):
    signals: list[EdfSignal]
    size: int
    record_size: int
    record_seconds: float
    annotations: list[tuple[int, int]]  # the offset and size of each annotation signal within a record
    discontinuous: bool


def truncated(evidence: str, library: str = "MNE") -> InputError:
    return InputError(
        f"The recording is truncated: {evidence}. Copy it again. To use what is left, open it with {library} and pass "
        "that to ln.fit."
    )


def edf_header(path: Path) -> EdfHeader:
    """The header of an EDF or BDF file, which must be as long as it says."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_EDF_BLOCK)
        if not head.startswith((b"0", b"\xffBIOSEMI")):
            raise InputError("This is not an EDF or BDF file: it does not start like one.")
        count = int(_text(head[252:])) if len(head) == _EDF_BLOCK else 0
        if size < _EDF_BLOCK * (count + 1):
            raise InputError(f"The file is truncated inside its header, after {size} bytes. Copy it again.")
        fields = file.read(_EDF_BLOCK * count)

    def field(offset: int, width: int) -> list[str]:
        return [_text(fields[offset * count + index * width :][:width]) for index in range(count)]

    names, units, samples = field(0, 16), field(96, 8), [int(number) for number in field(216, 8)]
    records, seconds = int(_text(head[236:244])), float(_text(head[244:252])) or 1.0
    # A recorder that was not stopped leaves -1 as the count, which promises nothing.
    width = 2 if head.startswith(b"0") else 3
    promised = _EDF_BLOCK * (count + 1) + records * sum(samples) * width
    if size < promised:
        raise truncated(f"its header promises {promised} bytes, and it has {size}")
    notes = [at for at, name in enumerate(names) if name in ("EDF Annotations", "BDF Annotations")]
    return EdfHeader(
        signals=[EdfSignal(units[at], samples[at] / seconds) for at in range(count) if at not in notes],
        size=_EDF_BLOCK * (count + 1),
        record_size=sum(samples) * width,
        record_seconds=seconds,
        annotations=[(sum(samples[:at]) * width, samples[at] * width) for at in notes],
        discontinuous=head[192:197] in (b"EDF+D", b"BDF+D"),
    )


def brainvision_resumes(path: Path, sfreq: float, n_times: int) -> list[tuple[float, float]]:
    """`(stored seconds, clock seconds)` for each new segment whose date shows a pause."""
    markers = [fields for fields in _markers(path) if fields[0] == "New Segment" and len(fields) > 5]
    dated = [(int(fields[2]) - 1, fields[5]) for fields in markers if re.fullmatch(r"[12]\d{19}", fields[5])]
    dates = [(sample, datetime.strptime(date, "%Y%m%d%H%M%S%f")) for sample, date in sorted(dated) if sample < n_times]
    resumes = [(0.0, 0.0)]
    for sample, date in dates[1:]:
        stored = sample / sfreq
        clock = dates[0][0] / sfreq + (date - dates[0][1]).total_seconds()
        if clock - resumes[-1][1] > stored - resumes[-1][0] + 0.5 / sfreq and stored > resumes[-1][0]:
            resumes.append((stored, clock))
    return resumes


def persyst_resumes(path: Path, sfreq: float, n_times: int) -> list[tuple[float, float]]:
    """The same from [SampleTimes], which gives the seconds since midnight at some of the samples."""
    section = re.search(r"^\[SampleTimes\]([^[]*)", _decoded(path), re.MULTILINE | re.IGNORECASE)
    entries = re.findall(r"^(\d+)=(\d+\.?\d*)", section[1] if section else "", re.MULTILINE)
    stamps = sorted((int(sample) / sfreq, float(time)) for sample, time in entries if int(sample) < n_times)
    resumes = [(0.0, 0.0)]
    for (earlier, then), (stored, now) in pairwise(stamps):
        lost = now - then - (stored - earlier)
        lost = lost % _DAY if lost < -_DAY / 2 else lost
        # Smaller differences are the rounding of the times, or the drift of the computer's clock.
        if abs(lost) > max(1.5 / sfreq, 0.01):
            resumes.append((stored, resumes[-1][1] + stored - resumes[-1][0] + max(lost, 0.0)))
    return resumes


def check_brainvision(path: Path) -> None:
    """Refuse a header whose data or marker file is missing, or whose data are cut short."""
    settings = _settings(path)
    if "datafile" not in settings:
        raise InputError("The header names no DataFile, so it is truncated or not a BrainVision header.")
    for key, role in (("datafile", "data"), ("markerfile", "marker")):
        if settings.get(key) and not (path.parent / settings[key]).exists():
            raise InputError(
                f"Its {role} file, {settings[key]}, is missing. Put it beside the header; if the files were renamed, "
                "correct the names inside the header too."
            )
    if settings.get("dataformat", "BINARY") == "BINARY" and settings.get("binaryformat") in _BYTES_IN_A_SAMPLE:
        frame = int(settings["numberofchannels"]) * _BYTES_IN_A_SAMPLE[settings["binaryformat"]]
        samples, rest = divmod((path.parent / settings["datafile"]).stat().st_size, frame)
        if rest or samples < int(settings.get("datapoints") or 1):
            raise truncated(f"{settings['datafile']} ends after {samples + rest / frame:.10g} samples")
        last = max((int(fields[2]) for fields in _markers(path)), default=0)
        # A recorder can write a marker as it stops. One that is far later shows that samples were lost.
        if "datapoints" not in settings and (last - samples) * float(settings["samplinginterval"]) > 1e6:
            raise truncated(f"{settings['datafile']} ends after {samples} samples, and there is a marker at {last}")


def count_markers(path: Path, n_times: int) -> int:
    """The BrainVision markers that lie within the recording, after its first sample."""
    return sum(len(fields) > 2 and fields[2].isdigit() and 1 < int(fields[2]) <= n_times for fields in _markers(path))


def _decoded(path: Path) -> str:
    content = re.sub(rb"\r\n?", b"\n", path.read_bytes())
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _settings(path: Path) -> dict[str, str]:
    return {key.lower(): value.strip() for key, value in re.findall(r"^(\w+)\s*=(.*)$", _decoded(path), re.MULTILINE)}


def _markers(path: Path) -> list[list[str]]:
    """The type, description, position, size, channel and date of each marker of a BrainVision header."""
    name = _settings(path).get("markerfile")
    lines = re.findall(r"^Mk\d+=(.*)$", _decoded(path.parent / name), re.MULTILINE) if name else []
    return [[field.strip() for field in line.split(",")] for line in lines]


def _text(field: bytes) -> str:
    return field.decode("latin-1").split("\0")[0].strip()
