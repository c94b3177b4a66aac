"""What all figures share: colours, axes, literal text and saving."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from .._support.files import PathLike, atomic
from ..errors import InputError
from .fonts import provide_for

# Okabe and Ito's palette, then Tol's muted one: both stay distinct under the common kinds of colour blindness.
_PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000"),
    *("#332288", "#999933", "#882255", "#44AA99"),
)


def state_colours(count: int) -> list[str]:
    """One colour for each state, the same in every figure."""
    extra = mpl.colormaps["cividis"](np.linspace(0.1, 0.9, max(0, count - len(_PALETTE))))
    return [*_PALETTE[:count], *map(to_hex, extra)]


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """A user's name or label, escaped so that matplotlib does not read it as mathematics, and given a font."""
    provide_for(str(text))
    return str(text).replace("$", r"\$")


def state_names(names: Sequence[str] | None, count: int) -> list[str]:
    """The user's names as literal text, or else the states' numbers."""
    if names is None:
        return [f"State {state}" for state in range(count)]
    if isinstance(names, str) or len(names) < count:
        raise InputError(f"names needs one name for each of the {count} states, not {names!r}.")
    return [literal(name) for name in names][:count]


def legend_beside(ax: Axes, *entries: Any, **style: Any) -> None:
    """A legend to the right of the axes, where it hides no data. The arguments are those of `ax.legend`."""
    ax.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **style)


def given_panels(ax: Any, n_states: int) -> list[Axes]:
    """The user's axes, in any arrangement, for a figure with a panel for each state."""
    panels = list(np.array(ax, object).flat)
    if len(panels) != n_states:
        raise InputError(f"ax must hold one axes for each of the {n_states} states, but holds {len(panels)}.")
    return panels


def time_label(sfreq: float | None) -> str:
    return "Time (samples)" if sfreq is None else "Time (s)"


def save_figure(ax: Axes, path: PathLike) -> None:
    """Write the figure that holds `ax`, atomically, and close it."""
    with atomic(path) as file:
        write_figure(ax, file, Path(path).suffix[1:] or "png")


def write_figure(ax: Axes, file: BinaryIO, kind: str) -> None:
    import matplotlib.pyplot as plt

    figure = ax.get_figure(root=True)
    assert figure is not None
    figure.savefig(file, format=kind, dpi=130)
    plt.close(figure)
