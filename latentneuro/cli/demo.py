"""`latentneuro demo`."""

from pathlib import Path

from .compare import run_comparison


def demo(*, out: Path = Path("demo")) -> None:
    """Compare HMFA with its rivals on simulated ECoG.

    Args:
        out: The folder for the report, the table, the best fit and the figures.
    """
    from ..datasets.cortex import ecog
    from ..selection.candidates import static_models

    note = "Simulated ECoG, not a real recording. The truth is an HMFA with 3 states, 2 factors and shared noise."
    print(note)
    trials = ecog(n_states=3, n_factors=2).trials
    run_comparison(static_models(trials, n_states=3, n_factors=2), trials, out, note)
