"""What the user said about how to read a file."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..data.channels import Wanted


@dataclass(frozen=True)
class Options:
    """The options of `read`, as each format's reader receives them. None leaves the choice to the file."""

    variable: str | None = None
    labels: str | None = None
    groups: str | None = None
    sfreq: float | None = None
    layout: str | Sequence[str] | None = None
    channels: Wanted = None
    events: str | None = None
    time: str | None = None
    trial: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    mmap: bool | None = None
    progress: bool = True
