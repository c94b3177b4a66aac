"""`latentneuro info`: what is in a file, or on this machine."""

import platform
import textwrap
import warnings
import zipfile
from collections import Counter
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from ..errors import InputError, listed
from .inputs import AS_RECORDED, Inputs
from .quiet import held_messages

_LIBRARIES = ("latentneuro", "jax", "jaxlib", "numpyro", "equinox", "numpy", "scipy", "pandas", "arviz", "mne")
_EXTRAS = ("pynwb", "pyxdf", "neo")


def info(*files: Path, inputs: Inputs = AS_RECORDED) -> None:
    """Show what a file holds and how it would be read. With no file, show the devices and versions in use.

    Args:
        files: Recordings, or saved results.
    """
    if not files:
        _show_machine()
    for file in files:
        if _is_saved(file):
            _show_saved(file)
        else:
            _show_recording(file, inputs)


def _show_machine() -> None:
    import jax

    devices = [f"{device.platform} {device.id} ({device.device_kind})" for device in jax.devices()]
    versions = [f"python {platform.python_version()}"]
    for name in (*_LIBRARIES, *_EXTRAS):
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            versions.append(f"{name} is not installed")
    _section("Devices", devices)
    _section("Versions", versions)


def _is_saved(file: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        return "latentneuro.npy" in archive.namelist()
    return False


def _show_saved(file: Path) -> None:
    from .._support.archive import read_archive
    from ..io.saved import load

    kind, content = read_archive(file)
    _section(f"{file} holds a saved {kind}", [f"fields: {', '.join(content)}"])
    _section("It loads as", [repr(load(file))])


def _show_recording(file: Path, inputs: Inputs) -> None:
    from ..io.options import Options
    from ..io.reading import contents

    # Reading gives the same warnings again, below.
    with warnings.catch_warnings(action="ignore"), held_messages():
        _section(f"{file} holds", contents(file, Options(**inputs.reader_options())))
    try:
        with held_messages() as choices:
            trials = inputs.load([file])
    except InputError as error:
        _section("It would be refused", [str(error).removeprefix(f"{file}: ")])
        return
    lines = [repr(trials)]
    if trials.sfreq is not None and trials.elapsed is not None:
        starts = trials.tmin + trials.elapsed
        spans = zip(starts, starts + trials.lengths / trials.sfreq, strict=True)
        lines.append(f"  stretches, in seconds: {listed(f'{start:.10g} to {stop:.10g}' for start, stop in spans)}")
    elif trials.sfreq is not None:
        lines.append(f"  time: {trials.tmin:g} to {trials.times()[-1]:g} s")
    if trials.unit is not None:
        lines.append(f"  unit: {trials.unit}")
    if counts := Counter(event.label for events in trials.events or [] for event in events):
        shown = ", ".join(f"{label!r} ({count})" for label, count in counts.most_common(12))
        lines.append(f"  events: {shown}{f' and {len(counts) - 12} more kinds' * (len(counts) > 12)}")
    _section("It is read as", lines + choices[1:])


def _section(title: str, lines: list[str]) -> None:
    print(f"{title}:\n" + textwrap.indent("\n".join(lines), "  "), flush=True)
