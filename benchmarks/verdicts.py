"""How often a verdict is wrong where there is nothing to find, and right where there is; and how well EM searches.

`python benchmarks/verdicts.py [claims] [surrogates] [search]`. The real recordings are read from the folder that
LATENTNEURO_TEST_DATA names; without it, those rows are left out.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_machine
from scipy.signal import lfilter

import latentneuro as ln
from latentneuro.analysis.states import surrogate_test

Random = np.random.Generator
Case = tuple[str, list[ln.models.Model], Callable[[Random], ln.Trials], int]  # with the number of runs

DATA = Path(os.environ["LATENTNEURO_TEST_DATA"]) if os.environ.get("LATENTNEURO_TEST_DATA") else None
RIVALS = [ln.GaussianHMM(3), ln.GaussianHMM(6), ln.ARHMM(2, 1)]
# Equally good by symmetry, wherever the data's mean is as likely to be positive as negative.
EQUALS = [ln.GMM(1, "diag", start={"means": np.full((1, 2), shift)}, frozen="means") for shift in (0.1, -0.1)]


def phases_randomised(x: np.ndarray, rng: Random) -> np.ndarray:
    spectrum = np.fft.rfft(x - x.mean(0), axis=0)
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random((len(spectrum), 1))), len(x), axis=0)


def smooth(shocks: np.ndarray, memory: float) -> np.ndarray:
    """A stationary autoregression along the first axis. Its first half is spent on forgetting the start."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[len(shocks) // 2 :]


def student(rng: Random, n_times: int, n_channels: int = 5) -> np.ndarray:
    mixed = rng.normal(size=(n_times, n_channels)) @ rng.normal(size=(n_channels, n_channels))
    return mixed / np.sqrt(rng.chisquare(4, (n_times, 1)) / 4)


def drifting(rng: Random, memory: float, size: float, n_channels: int) -> np.ndarray:
    return size * smooth(rng.normal(size=(4000, n_channels)), memory)


def subjects(count: int) -> Callable[[Random], ln.Trials]:
    def made(rng: Random) -> ln.Trials:
        groups = np.repeat(np.arange(count), 8)
        x = rng.normal(size=(len(groups), 20, 2)) + 0.3 * rng.normal(size=(count, 1, 2))[groups]
        return ln.Trials(x, groups=groups)

    return made


def sticky_states(rng: Random, n_states: int, shape: tuple[int, int], shares: np.ndarray | None = None) -> np.ndarray:
    drawn = rng.choice(n_states, shape, p=shares)
    latest = np.maximum.accumulate(np.arange(shape[1]) * (rng.random(shape) < 0.1), axis=1)
    return np.take_along_axis(drawn, latest, axis=1)


def factors(rng: Random, shape: tuple[int, int] = (20, 60), n_channels: int = 8) -> np.ndarray:
    states = sticky_states(rng, 3, shape)
    means, loadings = 0.5 * rng.normal(size=(3, n_channels)), rng.normal(size=(3, n_channels, 2))
    shared = (loadings[states] * rng.normal(size=(*shape, 1, 2))).sum(-1)
    return means[states] + shared + 0.7 * rng.normal(size=(*shape, n_channels))


def rotations(rng: Random, shape: tuple[int, int] = (20, 100)) -> np.ndarray:
    """Two latents that turn slowly in one state and fast in the other."""
    turns = 0.95 * np.exp(1j * np.array([0.15, 0.8]))[sticky_states(rng, 2, shape)]
    z = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    for step in range(1, shape[1]):
        z[:, step] = turns[:, step] * z[:, step - 1] + np.sqrt(1 - 0.95**2) * z[:, step]
    return np.stack([z.real, z.imag], axis=-1)


def nulls() -> Iterator[Case]:
    if DATA is not None:
        raw = ln.read(DATA / "eeg_motor_imagery" / "S001R04.edf", progress=False).arrays[0][:2000, ::8]
        yield "Raw EEG, phases randomised", RIVALS, lambda rng: ln.Trials(phases_randomised(raw, rng)), 20
        power = np.load(DATA / "eeg_motor_imagery" / "eeg_bandpower.npz")["data"].reshape(-1, 64)[:, ::8]
        yield (
            "EEG band power, phases randomised",
            RIVALS,
            lambda rng: ln.Trials(phases_randomised(power, rng).reshape(90, 16, -1)),
            20,
        )
    yield "Heavy tails", RIVALS, lambda rng: ln.Trials(student(rng, 2000)), 20
    yield "Heavy tails in a smooth signal", RIVALS, lambda rng: ln.Trials(smooth(student(rng, 4000), 0.8)), 20
    yield "A drifting mean", RIVALS, lambda rng: ln.Trials(rng.normal(size=(2000, 5)) + drifting(rng, 0.997, 1, 5)), 20
    yield (
        "A drifting gain",
        RIVALS,
        lambda rng: ln.Trials(rng.normal(size=(2000, 5)) * np.exp(drifting(rng, 0.997, 0.4, 1))),
        20,
    )


def equals() -> Iterator[Case]:
    for count in (3, 4, 8):
        yield f"Equal models, {count} subjects", EQUALS, subjects(count), 100
    for name, memory in (("5%", 0.99), ("a quarter", 0.998)):
        yield (
            f"Equal models, drift over {name} of the recording",
            EQUALS,
            lambda rng, memory=memory: ln.Trials(rng.normal(size=(2000, 2)) + drifting(rng, memory, 0.5, 2)),  # type: ignore[misc]
            100,
        )


def truths() -> Iterator[Case]:
    def observed(rng: Random) -> ln.Trials:
        return ln.Trials(rotations(rng) @ rng.normal(size=(2, 6)) + 0.5 * rng.normal(size=(20, 100, 6)))

    plain = ln.GaussianHMM(2, "diag")
    yield "HMFA", [ln.HMFA(3, 2), plain], lambda rng: ln.Trials(factors(rng)), 20
    yield "ARHMM", [ln.ARHMM(2, 1), plain], lambda rng: ln.Trials(rotations(rng)), 20
    yield "SLDS", [ln.SLDS(2, 2), plain], observed, 20


def claims() -> None:
    for name, models, made, count in (*nulls(), *equals(), *truths()):
        named = {str(index): model for index, model in enumerate(models)}
        results = (ln.compare(named, made(np.random.default_rng(seed)), progress=False) for seed in range(count))
        found = [(each.verdict.startswith("The data support"), "no states" not in each.verdict) for each in results]
        supported, states = np.sum(found, axis=0)
        told = "" if models is EQUALS else f", states beat every rival in {states}"
        print(f'{name}: "The data support" in {supported} of {count}{told}', flush=True)


def surrogates() -> None:
    cases = [(name, ln.GaussianHMM(2), made) for name, _, made, _ in nulls()]
    for name, model, made in [*cases, *((name, models[0], made) for name, models, made, _ in list(truths())[:2])]:
        data = (made(np.random.default_rng(seed)) for seed in range(20))
        tests = [surrogate_test(model, each, method=ln.EM(restarts=1), folds=2, progress=False) for each in data]
        print(f"{name}: p = 0.05 in {sum(test.p_value <= 0.05 for test in tests)} of {len(tests)}", flush=True)


def hard_fits() -> Iterator[tuple[str, ln.models.Model, np.ndarray | ln.Trials]]:
    rng = np.random.default_rng(0)
    states = sticky_states(rng, 8, (30, 100), rng.dirichlet(np.full(8, 1.5)))
    x = 1.3 * rng.normal(size=(8, 6))[states] + np.exp(0.4 * rng.normal(size=(8, 6)))[states] * rng.normal(
        size=(30, 100, 6)
    )
    yield "Eight states of unequal shares", ln.GaussianHMM(8, "diag"), x
    own = np.eye(14) + 0.12 * rng.normal(size=(12, 14, 14))
    x = factors(rng, (48, 100), 14) @ np.repeat(own, 4, axis=0) + np.repeat(
        0.4 * rng.normal(size=(12, 1, 14)), 4, axis=0
    )
    yield "Three states in twelve unlike subjects", ln.HMFA(5, 2), x
    loadings = rng.normal(size=(6, 14)) * np.array([1.5, 0.7, 0.5, 0.4, 0.3, 0.3])[:, None]
    sources = smooth(rng.normal(size=(400, 24, 6)), 0.6).swapaxes(0, 1)
    x = sources @ (loadings + 0.25 * rng.normal(size=(24, 6, 14))) + 0.7 * rng.normal(size=(24, 200, 14))
    yield "No states in 24 unlike subjects", ln.HMFA(4, 3), x
    if DATA is not None:
        table = pd.read_csv(DATA / "eeg_arithmetic" / "recordings.csv")
        raw = ln.read([DATA / "eeg_arithmetic" / file for file in table.file], progress=False)
        power = np.array(ln.features.log(ln.features.band_rms(raw, 0.5, band=(8, 13))).arrays)
        for subject in table.subject.unique():
            own = power[table.subject == subject]
            power[table.subject == subject] = (own - own.mean((0, 1))) / own.std((0, 1))
        yield "Alpha power of 36 subjects", ln.HMFA(4, 3), power


def search() -> None:
    for name, model, data in hard_fits():
        best = ln.fit(model, data, ln.EM(restarts=64, search=False), seed=100, progress=False).history[-1]
        ln.fit(model, data, seed=100, progress=False)
        behind, taken = np.zeros((2, 2, 10))
        for seed, searching in np.ndindex(10, 2):
            began = time.perf_counter()
            fit = ln.fit(model, data, ln.EM(search=bool(searching)), seed, progress=False)
            behind[searching, seed], taken[searching, seed] = best - fit.history[-1], time.perf_counter() - began
        plain, searched = (behind < 5).sum(1)
        print(
            f"{name}: within 5 nats for {searched} of 10 seeds, against {plain} without the search, in "
            f"{taken[1].sum() / taken[0].sum():.1f} times as long; behind by {behind[1].round().tolist()}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ln.FitWarning)
    describe_machine()
    for part in sys.argv[1:] or ("claims", "surrogates", "search"):
        {"claims": claims, "surrogates": surrogates, "search": search}[part]()
