"""Which channels of a recording are modelled."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from numbers import Integral

from ..errors import InputError, listed

Wanted = str | int | Sequence[str | int] | None

_log = logging.getLogger("latentneuro")
_NOT_BRAIN = {
    *("stim", "ecg", "eog", "emg", "resp", "misc", "bio", "gsr", "temperature"),
    *("ref_meg", "chpi", "exci", "ias", "syst", "eyegaze", "pupil"),
}
_NAMES_OF_KINDS = {
    "stim": "stim|stimulus|sti|trig|trigger|status|marker|event|events",
    "ecg": "ecg|ekg",
    "eog": "[hvlr]?eog[hvlr]?",
    "emg": "emg",
    "resp": "resp|respiration",
    "bio": "sao2|spo2|pleth|pulse",
    "temperature": "temp",
}


def kind_from_name(name: str, *, whole: bool = False) -> str:
    """The type that a channel's name gives away, or "" for none.

    With `whole`, only a stimulus or ECG channel named as nothing else counts: in a table, "EMG power" is a feature.
    """
    for kind, words in _NAMES_OF_KINDS.items():
        pattern = rf"^({words})[ _-]?\d*$" if whole else rf"(^|\s)({words})(?![a-z])"
        if (not whole or kind in ("stim", "ecg")) and re.search(pattern, name.strip().lower()):
            return kind
    return ""


def choose_channels(
    names: Sequence[str], wanted: Wanted, kinds: Sequence[str] | None = None, bad: Collection[str] = ()
) -> list[int]:
    """The positions of the wanted channels; by default, of the good ones that record the brain.

    A wanted item is a name, a position, a pattern such as "ECOG*", a type such as "ecog", or "all". A bad channel is
    taken only by its name, its position or "all".
    """
    kinds = [kind_from_name(name, whole=True) for name in names] if kinds is None else kinds
    if wanted is not None:
        items = [wanted] if isinstance(wanted, str | int) else list(wanted)
        if not items:
            raise InputError("channels is empty. Name at least one, or leave the option out.")
        return list(dict.fromkeys(index for item in items for index in _matches(item, names, kinds, bad)))
    # A file that types nothing as brain signal (EMG alone, or everything "misc") is still a recording.
    unwanted = _NOT_BRAIN if set(kinds) - _NOT_BRAIN else {"stim"}
    left_out: dict[str, list[str]] = defaultdict(list)
    kept = []
    for index, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        if kind in unwanted or name in bad:
            left_out[kind if kind in unwanted else "marked bad"].append(name)
        else:
            kept.append(index)
    reasons = "; ".join(f"{listed(found)} ({reason})" for reason, found in left_out.items())
    if not kept:
        raise InputError(f"There is no signal to model: {reasons or 'it has no channels'}.")
    if left_out:
        _log.info("Left out %s. To choose for yourself, give channels=.", reasons)
    return kept


def _matches(item: str | int, names: Sequence[str], kinds: Sequence[str], bad: Collection[str]) -> list[int]:
    if isinstance(item, Integral):
        if not 0 <= int(item) < len(names):
            raise InputError(f"There is no channel {item}: the {len(names)} channels are counted from 0.")
        return [int(item)]
    text = str(item).strip().rstrip(".").casefold()
    plain = [name.strip().rstrip(".").casefold() for name in names]
    everything = range(len(names))
    good = [index for index in everything if names[index] not in bad]
    found = (
        [index for index in everything if names[index] == item]
        or [index for index in everything if plain[index] == text or text == "all"]
        or [index for index in good if kinds[index] == text or fnmatchcase(plain[index], text)]
    )
    if not found:
        raise InputError(f"No channel matches {item!r}. The channels are {listed(names, 20)}.")
    return found
