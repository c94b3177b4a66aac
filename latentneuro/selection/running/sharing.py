"""Which models of a sweep to pad to a common size: those for which computing on padding beats compiling again."""

from collections.abc import Hashable, Sequence

import jax

from ...data.batch import Size
from ...inference.em.padding import family, largest_sizes, resized
from ...models.base import Model

# Rough costs on one CPU core. Being out by a factor of two loses little, and never changes a result.
_SECONDS_TO_COMPILE = 4.0
_SECONDS_FOR_A_PARAMETER_AND_SAMPLE = 2e-10
_PARAMETERS_A_STATE_COSTS = 100  # in the smoother


def padded_sizes(models: Sequence[Model], size: Size, n_samples: float) -> list[dict[str, int] | None]:
    """For each model, the sizes to pad it to, or None. `n_samples` counts every iteration of all its runs."""
    families: dict[Hashable, dict[Hashable, list[int]]] = {}
    for index, model in enumerate(models):
        if (key := family(model)) is not None:
            families.setdefault(key, {}).setdefault(jax.tree.structure(model), []).append(index)

    def seconds(model: Model) -> float:
        work = model.n_values(size) + _PARAMETERS_A_STATE_COSTS * model.settings()["n_states"]
        return _SECONDS_FOR_A_PARAMETER_AND_SAMPLE * n_samples * work

    def cost(programs: list[list[int]]) -> float:
        members = [models[index] for program in programs for index in program]
        return _SECONDS_TO_COMPILE + len(members) * seconds(resized(members[0], largest_sizes(members)))

    chosen: list[dict[str, int] | None] = [None] * len(models)
    for programs in families.values():
        groups: list[list[list[int]]] = []
        for program in sorted(programs.values(), key=lambda program: -seconds(models[program[0]])):
            if groups and cost([*groups[-1], program]) < cost(groups[-1]) + cost([program]):
                groups[-1].append(program)
            else:
                groups.append([program])
        for group in (group for group in groups if len(group) > 1):
            members = [index for program in group for index in program]
            sizes = largest_sizes([models[index] for index in members])
            for index in members:
                chosen[index] = sizes
    return chosen
