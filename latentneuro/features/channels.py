"""Choosing and combining channels. Names may be patterns with * and ?; case and trailing dots do not matter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.channels import kind_from_name
from ..data.convert import as_trials
from ..data.trials import Trials
from ..errors import InputError, listed, warn
from .steps import Names, positions, recorded
from .streaming import blocks, mapped, mean_of, ratio


def select_channels(trials: Trials, channels: Names) -> Trials:
    """Keep these channels, in this order."""
    trials = as_trials(trials)
    if not (chosen := positions(channels, trials)):
        raise InputError("channels is empty. Name at least one.")
    changes = only(trials, chosen)
    return recorded(trials, "select_channels", {"channels": changes["channels"]}, **changes)


def common_average(trials: Trials, *, amplifiers: Sequence[Names] | None = None, exclude: Names = ()) -> Trials:
    """Subtract from each sample its mean over the channels that were seen. Types and units are never mixed.

    Args:
        amplifiers: The channels of each amplifier, which get their own average. Any not named share another.
        exclude: Channels that are referenced like the others but left out of the average, such as epileptic ones.
    """
    trials = as_trials(trials)
    names = np.array(trials.channels)
    if amplifiers is not None and not isinstance(amplifiers, list | tuple):
        raise InputError(f"amplifiers must be a list with the channels of each amplifier, not {amplifiers!r}.")
    members = [positions(group, trials) for group in amplifiers or ()]
    owner = np.full(trials.n_channels, len(members))
    for index, group in enumerate(members):
        if twice := [trials.channels[channel] for channel in group if owner[channel] < index]:
            raise InputError(f"{listed(twice)} cannot belong to two amplifiers.")
        owner[group] = index
    types = [(trials.channel_types or {}).get(name) or kind_from_name(name, whole=True) for name in trials.channels]
    kinds, kind, sizes = np.unique(types, return_inverse=True, return_counts=True)
    alone = (sizes[kind] == 1) & (sizes.max() > 1)
    if len(kinds) > 1:
        warn(
            f"The channels are of several types ({listed(name or 'other' for name in kinds)}), and each is averaged by "
            f"itself.{f' {listed(names[alone])} has no partner and is left as it is.' * bool(alone.any())}",
            "unit",
        )
    owner = np.unique(owner * len(kinds) + kind, return_inverse=True)[1]
    excluded = positions(exclude, trials)
    averaged = np.eye(owner.max() + 1)[owner]
    averaged[excluded] = 0
    if (lonely := (averaged.sum(axis=0)[owner] < 2) & ~alone).any():
        raise InputError(f"The common average for {listed(names[lonely])} needs at least two channels to average.")

    averaged[alone] = 0
    several = averaged.shape[1] > 1

    def referenced(block: np.ndarray) -> np.ndarray:
        if (missing := np.isnan(block)).any():
            average = ratio(np.where(missing, 0.0, block) @ averaged, ~missing @ averaged)
            return block - np.where(alone, 0.0, average[:, owner])
        average = block @ (averaged / np.maximum(averaged.sum(axis=0), 1))
        return block - (average.take(owner, axis=1) if several else average)

    settings = {"amplifiers": [names[group] for group in members] or None, "exclude": names[excluded]}
    return recorded(trials, "common_average", settings, data=mapped(trials, "Common average", referenced))


def region_components(
    trials: Trials,
    regions: Mapping[str, Names],
    *,
    weights: Mapping[str, Sequence[float]] | None = None,
    means: Mapping[str, Sequence[float]] | None = None,
) -> Trials:
    """One channel for each region: the leading principal component of its channels.

    Weights have unit length and a positive sum. Where channels are missing, the component is the least-squares fit
    to the others.

    Args:
        regions: The channels of each region, by its name.
        weights: With `means`, each region's weights and channel means from an earlier run, to use as they are.
    """
    trials = as_trials(trials)
    if not isinstance(regions, Mapping) or not regions:
        raise InputError(f"regions must give the channels of each region by its name, not {regions!r}.")
    members = {str(region): positions(channels, trials) for region, channels in regions.items()}
    if empty := [region for region, chosen in members.items() if not chosen]:
        raise InputError(f"The region {listed(empty)} has no channels.")
    if weights is None and means is None:
        learned = {region: _leading_component(trials, chosen) for region, chosen in members.items()}
    else:
        learned = {
            region: (_given("weights", weights, region, len(chosen)), _given("means", means, region, len(chosen)))
            for region, chosen in members.items()
        }

    def components(block: np.ndarray) -> np.ndarray:
        columns = []
        for region, (weight, mean) in learned.items():
            centred = block[:, members[region]] - mean
            columns.append(ratio(np.nan_to_num(centred) @ weight, ~np.isnan(centred) @ weight**2))
        return np.column_stack(columns)

    settings = {
        "regions": {region: [trials.channels[index] for index in chosen] for region, chosen in members.items()},
        "weights": {region: weight for region, (weight, _) in learned.items()},
        "means": {region: mean for region, (_, mean) in learned.items()},
    }
    data = mapped(trials, "Region components", components, len(members))
    return recorded(trials, "region_components", settings, data=data, channels=list(members), channel_types=None)


def only(trials: Trials, chosen: list[int]) -> dict[str, Any]:
    """The data and names of the channels at these positions."""
    data = trials.arrays
    if chosen != list(range(trials.n_channels)):
        data = mapped(trials, "Choosing channels", lambda block: block.take(chosen, axis=1), len(chosen))
    return {"data": data, "channels": [trials.channels[index] for index in chosen]}


def _leading_component(trials: Trials, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
    mean = mean_of(block[:, chosen] for block in blocks(*trials.arrays))
    if unseen := [trials.channels[index] for index, level in zip(chosen, mean, strict=True) if np.isnan(level)]:
        raise InputError(f"Channel {listed(unseen)} is missing throughout. Leave it out of its region.")
    products, pairs = np.zeros((2, len(chosen), len(chosen)))
    for block in blocks(*trials.arrays):
        seen, centred = 1.0 - np.isnan(block[:, chosen]), np.nan_to_num(block[:, chosen] - mean)
        products += centred.T @ centred
        pairs += seen.T @ seen
    weight = np.linalg.eigh(products / np.maximum(pairs, 1))[1][:, -1]
    return weight * np.copysign(1, weight.sum()), mean


def _given(name: str, table: Any, region: str, count: int) -> np.ndarray:
    try:
        return np.asarray_chkfinite(table[region], dtype=np.float64).reshape(count)
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(f"{name} needs one number for each of the {count} channels of region {region!r}.") from None
