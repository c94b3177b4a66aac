"""`latentneuro check`: whether this machine's accelerator gives the CPU's answers, and how long each takes."""

import time
import warnings
from contextlib import ExitStack
from typing import Any, Literal

from ..errors import FitWarning, check_choice

_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}  # nats for each value; a climb by gradient magnifies round-off
_ITERATIONS = 10


def check(*names: str, precision: Literal["float64", "float32"] = "float64") -> int:
    """Fit each model to simulated data on the default device and on the CPU, and print their agreement and times.

    Without an accelerator, the CPU runs the code that one would. The exit status is 1 if any model disagrees or fails.

    Args:
        names: The rows to run. By default all.
        precision: Of the default device's fits. The CPU's are in float64.
    """
    import jax

    from .._support.device import ACCELERATOR, acting_as, local_devices, on_a_cpu
    from .._support.memory import memory_limit

    cases = _cases()
    for name in names:
        check_choice("A row's name", name, tuple(cases))
    devices, alone = local_devices(), on_a_cpu()
    print(f"Device: {len(devices)} x {devices[0].device_kind}, {precision}, budget {memory_limit() / 1e9:.3g} GB")
    if alone:
        print("JAX finds no accelerator. The CPU runs the code meant for one, so its times say nothing of a GPU.")
    print("Seconds are those of a first fit, with compilation, and of a second. Differences are in nats a value.")
    print(f"{'':<14}{'device s':>16}{'CPU s':>16}{'difference':>12}", flush=True)
    failures = 0
    for name in names or cases:
        try:
            with ExitStack() as contexts:
                if alone:
                    contexts.enter_context(acting_as(ACCELERATOR))
                found, own = _timed(*cases[name], precision)
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                expected, other = _timed(*cases[name], "float64")
            difference = abs(found - expected).max()
            agrees = difference < _tolerance(cases[name][2], precision)
            line = f"{own:>16}{other:>16}{difference:>12.1e}  {'ok' if agrees else 'DIFFERS'}"
        except Exception as error:
            agrees, line = False, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
        failures += not agrees
        print(f"{name:<14}{line}", flush=True)
        jax.clear_caches()
    print(f"{failures} of {len(names or cases)} did not agree." if failures else "All agree.")
    return int(failures > 0)


def _tolerance(engine: Any, precision: str) -> float:
    """Random draws differ between precisions, and round-off can send a chain elsewhere."""
    return _TOLERANCE[precision if hasattr(engine, "max_iter") else "float32"]


def _timed(model: Any, trials: Any, engine: Any, precision: str) -> tuple[Any, str]:
    """Each trial's score for each value, and the times."""
    from dataclasses import replace

    from ..inference.fitting import fit

    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            found = fit(model, trials, replace(engine, precision=precision), progress=False)
        seconds.append(f"{time.perf_counter() - began:.2f}")
    return found.log_likelihood(trials) / trials.lengths / trials.n_channels, ", ".join(seconds)


def _cases() -> dict[str, tuple[Any, Any, Any]]:
    import numpy as np

    import latentneuro as ln

    trials, long = (ln.datasets.ecog(*shape, 12).trials for shape in ((24, 64), (1, 8192)))
    rng, x = np.random.default_rng(0), np.array(trials.arrays)
    counts = ln.Trials(rng.poisson(np.exp(0.5 * (x - x.mean((0, 1))) / x.std((0, 1)))).astype(float))
    gaps, driven = ln.Trials(np.where(rng.random(x.shape) < 0.05, np.nan, x)), ln.Trials(x[..., :2], inputs=x[..., 2:5])
    em = ln.EM(restarts=2, max_iter=_ITERATIONS, tol=0)
    return {
        "hmm": (ln.GaussianHMM(3), gaps, em),
        "hmfa": (ln.HMFA(3, 2), trials, em),
        "mhmfa": (ln.MHMFA(2, 2, 1), trials, em),
        "gmmhmm": (ln.GMMHMM(2, 2), trials, em),
        "arhmm": (ln.ARHMM(3, 2), trials, em),
        "tdehmm": (ln.TDEHMM(3, 2), trials, em),
        "glmhmm": (ln.GLMHMM(2, "gaussian"), driven, em),
        "poisson-hmm": (ln.PoissonHMM(3), counts, em),
        "hierarchical": (ln.Hierarchical(ln.GaussianHMM(2, "diag")), trials.replace(groups=np.arange(24) % 4), em),
        "lds": (ln.LDS(3), trials, em),
        "poisson-lds": (ln.LDS(2, observations="poisson"), counts, em),
        "slds": (ln.SLDS(2, 2), trials, em),
        "gpfa": (ln.GPFA(2), trials, em),
        "tvdbn": (ln.TVDBN(), trials, em),
        "long-hmfa": (ln.HMFA(3, 2), long, em),
        "long-lds": (ln.LDS(3), long, em),
        "svi": (ln.GaussianHMM(3, "diag"), trials, ln.SVI(400, draws=200, restarts=1)),
        "nuts": (ln.GaussianHMM(3, "diag"), trials, ln.NUTS(2, 60, 100, restarts=1)),
    }
