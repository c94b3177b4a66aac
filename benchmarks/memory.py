"""The memory that is planned for a fit, beside the buffers that XLA lays out for its iteration and its gradient."""

from typing import Any

import jax
import numpy as np
from common import describe_machine

import latentneuro as ln
from latentneuro._support.device import ACCELERATOR, CPU, acting_as
from latentneuro.inference.problem import Problem
from latentneuro.precision import computing_in
from latentneuro.testing.suite import planned_by_xla

SHAPES = {"trials": (100, 200, 32), "recording": (1, 20_000, 8)}
MODELS = (
    ln.GaussianHMM(6, "diag"),
    ln.GaussianHMM(6),
    ln.HMFA(6, 4),
    ln.GMMHMM(3, 3, "full"),
    ln.MHMFA(3, 3, 2),
    ln.ARHMM(4, 2),
    ln.LDS(6),
    ln.SLDS(3, 4),
    ln.TVDBN(),
)


def ratios(model: Any, x: np.ndarray) -> str:
    problem = Problem.of(model, ln.Trials(x))
    iteration, gradient = planned_by_xla(problem)
    jax.clear_caches()
    return f"{iteration / problem.n_bytes:.2f}, {gradient / problem.gradient_bytes:.2f}"


if __name__ == "__main__":
    describe_machine()
    print("XLA's plan over ours, for EM and for the gradient: complete, with 5% missing, shaped for an accelerator")
    rng = np.random.default_rng(0)
    for name, shape in SHAPES.items():
        x = rng.normal(size=shape)
        gappy = np.where(rng.random(shape) < 0.05, np.nan, x)
        for model in MODELS:
            found = []
            for device, data in ((CPU, x), (CPU, gappy), (ACCELERATOR, x), (ACCELERATOR, gappy)):
                with computing_in(), acting_as(device):
                    found.append(ratios(model, data))
            print(f"{name}, {model!r}: {'; '.join(found)}", flush=True)
