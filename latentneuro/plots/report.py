"""One self-contained HTML page for a comparison or a sweep."""

import base64
import io
import platform
from collections.abc import Iterator
from importlib import resources
from importlib.metadata import version
from typing import Any

import jax
import jinja2
import pandas as pd
from matplotlib.axes import Axes

from .._support.files import PathLike, atomic
from ..data.convert import as_trials
from ..data.trials import Trials
from ..inference.result import Fit
from ..models.description import describe
from ..selection.compare import Comparison
from ..selection.ranking import informative
from ..selection.sweep_result import Sweep
from . import fits, selection
from .style import write_figure

_LIBRARIES = ("latentneuro", "jax", "numpyro", "equinox", "optax", "numpy", "scipy", "scikit-learn", "arviz")
_COLUMNS = {
    "elpd": "log density of held-out data in nats; higher is better",
    "se": "its standard error",
    "elpd_diff": "how far behind the best",
    "diff_se": "standard error of that difference; a gap under two of them, or more if diff_df is low, could be chance",
    "diff_df": "degrees of freedom of that error: the independent groups, trials or blocks behind it, less one",
    "agreement": "share of samples on which independent good runs give the same state",
    "weight": "share in the mixture of these models that predicts best",
    "bic": "Bayesian information criterion on all the data; lower is better",
    "left_out_error": "mean squared error of each held-out channel predicted from the others",
    "nmi": "share of the labels' entropy that the states explain",
    "pareto_k": "above 0.7, or less with few draws, leave-one-out cannot be trusted",
    "simplest": "the fewest parameters within one standard error of the best",
}


def write_report(path: PathLike, result: Comparison | Sweep, trials: Any, *, note: str | None = None) -> None:
    """Write the verdict, table, figures, warnings, and the settings and versions that repeat the run.

    Args:
        trials: The data that the best model was fitted to.
        note: A line to show under the title, such as the command that was run.
    """
    trials, swept = as_trials(trials), isinstance(result, Sweep)
    best = result.fit(0) if isinstance(result, Sweep) else result.best
    table = informative(result.table if swept else result.table.reset_index())
    models = {"best model": best} if isinstance(result, Sweep) else result.fits
    headline, facts = trials._summary()
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(source)
        .render(
            title="Model sweep" if swept else "Model comparison",
            note=note,
            result=result,
            ranking=_cells(table),
            baselines=_cells(result.baselines if swept else result.baselines.reset_index()),
            glossary={name: meaning for name, meaning in _COLUMNS.items() if name in table},
            figures=[(caption, _embedded(ax)) for caption, ax in _figures(result, best, trials)],
            sections={
                "Data": {"size": headline.removeprefix("Trials: "), **facts},
                "Feature steps": {f"step {number}": step for number, step in enumerate(trials.recipe, 1)},
                "Fitting": result.settings,
                "Models": {name: _model_settings(fit) for name, fit in models.items()},
                "Versions": _versions(),
            },
        )
    )
    with atomic(path) as file:
        file.write(page.encode())


def _figures(result: Comparison | Sweep, best: Fit, trials: Trials) -> Iterator[tuple[str, Axes]]:
    if isinstance(result, Sweep):
        yield "Every setting against the best.", selection.heat_map(result)
    elif result.table.elpd.notna().any():
        yield "How far each model is behind the best.", selection.comparison(result)
    if best.model.has("states"):
        yield "The best model's states, paler where they are less sure.", fits.raster(best, trials)
    if best.model.has("latents"):
        yield "Its latent trajectories in the first trials.", fits.trajectories(best, trials, most=3)
    if "loadings" in best.params:
        yield "Its loadings.", fits.loadings(best)
    if len(best.history) > 1:
        yield "Its objective while it was fitted.", fits.convergence(best)


def _embedded(ax: Axes) -> str:
    write_figure(ax, buffer := io.BytesIO(), "png")
    return base64.b64encode(buffer.getvalue()).decode()


def _cells(table: pd.DataFrame) -> tuple[list[tuple[str, bool]], list[list[str]]]:
    """The header, with whether each column holds numbers, and the rows."""
    header = [(name, pd.api.types.is_numeric_dtype(table[name])) for name in table]
    return header, [[_cell(value) for value in row] for row in table.itertuples(index=False)]


def _cell(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return "\N{EN DASH}"
    if isinstance(value, float):
        return f"{value:,.1f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def _model_settings(fit: Fit) -> str:
    return f"{fit.model!r} under the prior {describe(fit.model)['prior']}"


def _versions() -> dict[str, str]:
    found = {"Python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}}
    return found | {"device": jax.devices()[0].device_kind}
