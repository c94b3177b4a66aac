"""Matching new data to those that something was fitted to: channels by name, and the rate and unit."""

import math
from collections.abc import Sequence

from ..errors import InputError, listed, warn
from .chunks import columns
from .trials import Trials


def match_channels(
    given: Sequence[str],
    fitted: Sequence[str],
    owner: str,
    what: str = "data",
    *,
    strict: bool = False,
    noun: str = "channels",
) -> list[int]:
    """Where each fitted channel is: by name if both sides have names, and otherwise by position.

    Args:
        owner: Such as "the model was fitted to".
        strict: Refuse as many channels under other names, instead of taking them by position with a warning.
    """
    given, fitted = list(given), list(fitted)
    if given != fitted and not unnamed(given) and not unnamed(fitted):
        absent = [name for name in fitted if given.count(name) != 1 or fitted.count(name) != 1]
        if not absent:
            return [given.index(name) for name in fitted]
        if strict or len(given) != len(fitted):
            raise InputError(
                f"The {what} ({len(given)} {noun}) lack or repeat {listed(absent)}, of the {len(fitted)} that "
                f"{owner}. Give each once, with NaN for one that is lost."
            )
        others = [name for name, own in zip(given, fitted, strict=True) if name != own]
        warn(
            f"Channel {listed(others)} has another name in the fit. Channels are matched by position.", "channel_names"
        )
    if len(given) != len(fitted):
        raise InputError(
            f"The {what} have {len(given)} {noun}, but {owner} {len(fitted)}. They are the last axis; fill one "
            "that is absent with NaN."
        )
    return list(range(len(fitted)))


def with_channels(trials: Trials, fitted: Sequence[str], owner: str) -> Trials:
    """The trials with the fitted channels alone, in the fitted order."""
    order = match_channels(trials.channels, fitted, owner)
    if order == list(range(trials.n_channels)):
        return trials
    return trials.replace(data=[columns(array, order) for array in trials.arrays], channels=fitted)


def match_rate(given: float | None, fitted: float | None, owner: str, *, strict: bool = False) -> None:
    """Point out, or with `strict` refuse, another sampling rate."""
    if given and fitted and not math.isclose(given, fitted, rel_tol=1e-3):
        text = (
            f"These data are at {given:g} Hz, but {owner} data at {fitted:g} Hz, so its dynamics and variances do not "
            "hold for them. Bin or resample them in the same way."
        )
        if strict:
            raise InputError(text)
        warn(text, "sampling_rate")


def match_unit(given: str | None, fitted: str | None, owner: str) -> None:
    if given and fitted and given != fitted:
        warn(
            f"These data are in {given}, but {owner} data in {fitted}, and nothing converts them. Do so first.", "unit"
        )


def unnamed(names: Sequence[str]) -> bool:
    """Whether the names are those that columns get when they are given none."""
    return all(name in (f"ch{index}", f"state{index}") for index, name in enumerate(names))
