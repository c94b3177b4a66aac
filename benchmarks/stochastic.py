"""Stochastic EM beside full EM, on 5 million samples x 80 channels from disk. Each is a process under a 1 GB budget.

    python benchmarks/stochastic.py [N_TRIALS]

The gain is in held-out log-likelihood, over that of the model with one state.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import describe_machine, peak_megabytes

import latentneuro as ln

N_TIMES, N_CHANNELS, N_STATES, N_FACTORS, N_HELD_OUT = 5000, 80, 6, 3, 40
ENGINES = {"stochastic": ln.EM(minibatch=50_000), "full": ln.EM(), "full, one start": ln.EM(restarts=1)}


def write(folder: Path, n_trials: int) -> ln.Fit:
    """States that overlap: they share most of their loadings, and their means differ little."""
    rng = np.random.default_rng(0)
    params = {
        "initial": np.full(N_STATES, 1 / N_STATES),
        "transitions": 0.94 * np.eye(N_STATES) + 0.06 * rng.dirichlet(np.full(N_STATES, 3), N_STATES),
        "means": rng.normal(0, 0.1, (N_STATES, N_CHANNELS)),
        "loadings": rng.normal(0, 0.5, (N_CHANNELS, N_FACTORS))
        + rng.normal(0, 0.15, (N_STATES, N_CHANNELS, N_FACTORS)),
        "noise": rng.uniform(0.5, 1.5, N_CHANNELS),
    }
    truth = ln.Fit.from_params(ln.HMFA(N_STATES, N_FACTORS), params)
    train = np.lib.format.open_memmap(folder / "train.npy", "w+", np.float32, (n_trials, N_TIMES, N_CHANNELS))
    for first in range(0, n_trials, N_HELD_OUT):
        train[first : first + N_HELD_OUT] = truth.sample(N_HELD_OUT, N_TIMES, first + 1).arrays[: n_trials - first]
    train.flush()
    np.save(folder / "test.npy", truth.sample(N_HELD_OUT, N_TIMES).arrays)
    return truth


def fitted(folder: Path, name: str) -> dict[str, float]:
    began = time.perf_counter()
    trials = ln.Trials(np.load(folder / "train.npy", mmap_mode="r"))
    fit = ln.fit(ln.HMFA(N_STATES, N_FACTORS), trials, ENGINES[name], progress=False)
    facts = {"seconds": time.perf_counter() - began, "peak": peak_megabytes(), "iterations": len(fit.history)}
    return facts | {"score": fit.log_likelihood(np.load(folder / "test.npy")).mean() / N_TIMES}


def main(n_trials: int = 1000) -> None:
    describe_machine()
    with tempfile.TemporaryDirectory() as name:
        truth = write(folder := Path(name), n_trials)
        test, found = np.load(folder / "test.npy"), {}
        one_state = ln.fit(ln.HMFA(1, N_FACTORS), np.load(folder / "train.npy", mmap_mode="r")[:100], progress=False)
        floor = one_state.log_likelihood(test).mean() / N_TIMES
        print(f"truth: gain {truth.log_likelihood(test).mean() / N_TIMES - floor:.5f} nats a sample")
        for engine in ENGINES:
            command, variables = [sys.executable, __file__, name, engine], os.environ | {"LATENTNEURO_MEMORY_GB": "1"}
            own = found[engine] = json.loads(subprocess.check_output(command, env=variables).splitlines()[-1])
            print(
                f"{engine}: {own['seconds']:.0f} s, {own['iterations']} iterations, {own['peak']:.0f} MB, "
                f"gain {own['score'] - floor:.5f} nats a sample",
                flush=True,
            )
    ours, full = found["stochastic"], found["full"]
    shortfall = (full["score"] - ours["score"]) / (full["score"] - floor)
    print(f"Short by {shortfall:.3%} of the gain, in {ours['seconds'] / full['seconds']:.1%} of the time")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ln.FitWarning)
    if len(sys.argv) == 3:
        print(json.dumps(fitted(Path(sys.argv[1]), sys.argv[2])))
    else:
        main(*map(int, sys.argv[1:]))
