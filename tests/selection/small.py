"""One small sweep that many tests share, so that they share its compiled programs too."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

import latentneuro as ln

ENGINE = ln.EM(restarts=2, max_iter=40, tol=1e-4)
FOLDS = 3


def trials():
    return ln.datasets.ecog(24, 12, 4, n_states=2, n_factors=1, separation=1.5, seed=1).trials


def grid(**axes):
    return ln.grid(ln.GaussianHMM, n_states=2, covariance="diag", **{"stickiness": [0.0, 5.0, 50.0, 500.0]} | axes)


def sweep(models=None, data=None, **options):
    options = {"method": ENGINE, "folds": FOLDS, "refit": False, "progress": False} | options
    return ln.sweep(grid() if models is None else models, trials() if data is None else data, **options)


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=False, rtol=1e-8, atol=1e-7)


def in_another_process(script, *arguments, **variables):
    variables = {"PYTHONPATH": str(Path(__file__).parents[1]), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", **variables}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=600)
