"""Seeded comparisons and sweeps. `python tests/released/seeded.py FOLDER` records what the installed release gives."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import latentneuro as ln

BRIEF = ln.EM(restarts=2, max_iter=12, tol=1e-3)
SVI = ln.SVI(steps=200, draws=200, restarts=1)
PAIR = {"one": ln.GMM(1, "diag"), "two": ln.GaussianHMM(2, "diag")}


def recording(n_trials=12, n_times=20, n_channels=4):
    """Two sticky states, drawn here so that no simulator of the package can change them."""
    rng = np.random.default_rng(0)
    states = (np.arange(n_trials)[:, None] + np.cumsum(rng.random((n_trials, n_times)) < 0.05, axis=1)) % 2
    means, loadings = rng.normal(size=(2, 2, n_channels))
    x = 2 * means[states] + loadings[states] * rng.normal(size=(*states.shape, 1))
    return ln.Trials(x + 0.5 * rng.normal(size=x.shape), 10.0, labels=np.arange(n_trials) % 2)


def compare(models, trials, method=BRIEF, **options):
    return ln.compare(models, trials, method, folds=2, seed=1, progress=False, **options)


def classes():
    models = {"hmfa": ln.HMFA(2, 1), "crowded": ln.GaussianHMM(5, "diag"), "lds": ln.LDS(2), "pca": ln.Smoothed(1)}
    return compare(models, recording())


def groups_with_a_constant_channel():
    trials = recording()
    x = np.array(trials.arrays)
    x[1:, :, 3] = 0
    return compare(PAIR, trials.replace(data=x, groups=np.arange(12) // 3))


def dynamics():
    models = {"arhmm": ln.ARHMM(2, 1), "slds": ln.SLDS(2, 1), "gpfa": ln.GPFA(1), "mhmfa": ln.MHMFA(2, 2, 1)}
    return compare(models, recording())


def sizes(**options):
    grid = ln.grid(ln.GaussianHMM, n_states=[2, 3, 6], covariance="diag")
    options |= {"metrics": ["left_out_error", "nmi"], "progress": False}
    return ln.sweep(grid, recording(), replace(BRIEF, max_iter=4), folds=2, seed=1, **options)


def views():
    trials = recording().replace(groups=np.arange(12) // 6)
    axes = {"subject": "each", "train_fraction": [0.6, 1.0], "metrics": "bic"}
    return ln.sweep(PAIR, trials, BRIEF, folds=2, seed=1, progress=False, **axes)


QUICK = {"classes": classes, "groups": groups_with_a_constant_channel, "sizes": sizes}
SLOW = {
    "dynamics": dynamics,
    "views": views,
    "blocks": lambda: compare(PAIR, recording(1, 200)),
    "loo": lambda: compare({"diag": PAIR["one"], "full": ln.GMM(1)}, recording(100, 2, 2), replace(SVI, draws=1000)),
    "refits": lambda: compare(PAIR, recording(6), SVI),
    "future": lambda: compare(PAIR, recording(1, 200), SVI),
}


def said(result):
    """All that a comparison or sweep tells its user."""
    table = json.loads(result.table.to_json(orient="split", double_precision=12))
    return table | {"verdict": result.verdict, "protocol": result.protocol, "warnings": list(result.warnings)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ln.FitWarning)
    folder = Path(sys.argv[1])
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(said(run()))}" for name, run in (QUICK | SLOW).items())
    (folder / "tables.json").write_text(f"{{\n{lines}\n}}\n")
    sizes(out=folder / "sweep")
