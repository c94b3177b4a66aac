"""`latentneuro compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.files import write_csv
from .inputs import AS_RECORDED, Inputs
from .running import command_line, engine_from, make_folder, write_fit

if TYPE_CHECKING:
    from ..data.trials import Trials
    from ..models.base import Model


def compare(
    *files: Path,
    models: Path | None = None,
    inference: str = "em",
    out: Path = Path("run"),
    states: int = 3,
    factors: int = 3,
    folds: int = 4,
    split: str = "auto",
    seed: int = 0,
    inputs: Inputs = AS_RECORDED,
) -> None:
    """Rank model classes on a recording, with uncertainty.

    Args:
        files: The recording. Several files make one data set, with the file as the group.
        models: A TOML grid of models. Without it, HMFA and its rivals are compared.
        inference: em, svi or nuts, or a TOML file of an engine's settings.
        out: The folder for the report, the table, the best fit and the figures.
        states: States in each of the default models.
        factors: Factors in each of the default factor models.
        folds: Folds of the cross-validation.
        split: What a fold holds out: auto, stratified (trials), grouped (files or subjects) or blocks.
        seed: Decides the folds and every fit.
    """
    from ..selection.grids import read_grid

    engine, chosen = engine_from(inference), read_grid(models) if models else None
    trials = inputs.load(files)
    chosen = default_models(trials, states, factors) if chosen is None else chosen
    run_comparison(chosen, trials, out, command_line(), method=engine, folds=folds, split=split, seed=seed)


def default_models(trials: "Trials", n_states: int, n_factors: int) -> dict[str, "Model"]:
    """HMFA, and a rival for each of its assumptions: the noise, the subspaces and the memory."""
    import latentneuro as ln

    n_factors = min(n_factors, max(trials.n_channels - 1, 1))
    return {
        "HMFA shared noise": ln.HMFA(n_states, n_factors),
        "HMFA per-state noise": ln.HMFA(n_states, n_factors, noise="per_state"),
        "HMM full": ln.GaussianHMM(n_states),
        "HMM tied": ln.GaussianHMM(n_states, covariance="tied"),
        "HMM diagonal": ln.GaussianHMM(n_states, covariance="diag"),
        "MFA": ln.MFA(n_states, n_factors),
    }


def run_comparison(models: dict[str, "Model"], trials: "Trials", out: Path, note: str, **options: Any) -> None:
    import latentneuro as ln

    from ..plots.style import save_figure

    make_folder(out)
    print(trials, flush=True)
    result = ln.compare(models, trials, **options)
    print(f"\n{result}", flush=True)
    write_csv(result.table, out / "comparison.csv", index=True)
    write_csv(result.baselines, out / "baselines.csv", index=True)
    written = write_fit(result.best, trials, out, "best_fit.npz")
    save_figure(ln.plots.selection.comparison(result), out / "comparison.png")
    ln.plots.write_report(out / "report.html", result, trials, note=note)
    print(
        f"\nWrote {', '.join(['report.html', 'comparison.csv', 'baselines.csv', 'comparison.png', *written])} to {out}"
    )
