"""The whole chain from simulated waveforms."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score, cohen_kappa_score

import latentneuro as ln
from latentneuro.analysis.staging import EPILEPTOGENESIS, Evoked, evaluate_stages, fit_stages


@pytest.fixture(scope="module")
def held_out(animals, pipeline):
    return evaluate_stages(animals.waveforms, animals.stages, **pipeline)


def test_each_fate_has_its_course(animals):
    courses = {
        "epileptic": ["baseline", "silent", "latent", "chronic"],
        "recovers": ["baseline", "silent", "latent", "baseline"],
        "control": ["baseline"],
    }
    assert set(animals.fates) == set(courses)
    for fate, stages in zip(animals.fates, animals.stages, strict=True):
        assert stages[np.r_[True, stages[1:] != stages[:-1]]].tolist() == courses[fate]
    again = ln.datasets.cohort(4, 1, 2, n_recordings=120, sfreq=500, seed=1)
    np.testing.assert_array_equal(again.waveforms, animals.waveforms)


def test_held_out_animals_are_staged_and_controls_raise_no_warning(animals, held_out):
    assert held_out.balanced_accuracy > 0.75
    warning = held_out.early_warning("chronic")
    assert not warning.subjects["alarms"][animals.fates == "control"].any()
    assert warning.onsets["lead"].notna().tolist() == [True] * 4
    assert held_out.predictions[4][-1] == "baseline"


def test_scores_agree_with_scikit_learn(animals, held_out):
    kappas = [cohen_kappa_score(*pair) for pair in zip(animals.stages[:5], held_out.predictions[:5], strict=True)]
    np.testing.assert_allclose(held_out.table["kappa"], [*kappas, np.nan, np.nan])
    pooled = balanced_accuracy_score(np.concatenate(animals.stages), np.concatenate(held_out.predictions))
    assert held_out.balanced_accuracy == pytest.approx(pooled)


def test_shuffled_labels_give_chance(animals, pipeline):
    shuffled = np.random.default_rng(0).permutation(np.ravel(animals.stages)).reshape(7, -1)
    result = evaluate_stages(animals.waveforms, shuffled, folds=3, **pipeline)
    assert result.balanced_accuracy == pytest.approx(0.25, abs=0.06)
    assert abs(result.kappa) < 0.08


@pytest.mark.filterwarnings("ignore:No window")
def test_nothing_is_learned_from_the_test_subjects_labels(animals, pipeline):
    options = pipeline | {"evoked": replace(pipeline["evoked"], windows="fdr"), "n_delays": [1, 4], "folds": 2}
    wrong = [own[::-1] if index % 2 == 0 else own for index, own in enumerate(animals.stages)]
    honest, changed = (evaluate_stages(animals.waveforms, labels, **options) for labels in (animals.stages, wrong))
    columns = [changed.stages.tolist().index(stage) for stage in honest.stages]
    np.testing.assert_array_equal(changed.probabilities[0][:, columns], honest.probabilities[0])
    assert not np.allclose(changed.probabilities[1][:, columns], honest.probabilities[1])
    assert honest.balanced_accuracy > 0.6


@pytest.mark.parametrize("cut", [1, 7, 20, 61])
def test_later_recordings_never_change_an_earlier_causal_probability(cut, animals, stager):
    waveforms = animals.waveforms[0]
    changed, lost = waveforms.copy(), waveforms.copy()
    changed[cut:], lost[cut:] = 50 * waveforms[::-1][cut:], np.nan
    versions = [waveforms, changed, lost, waveforms[:cut]]
    (original, *others), embedded = stager.probabilities(versions, causal=True), stager.embed(versions)
    for other, coordinates in zip(others, embedded[1:], strict=True):
        np.testing.assert_allclose(other[:cut], original[:cut], rtol=1e-7, atol=0)
        np.testing.assert_allclose(coordinates[:cut], embedded[0][:cut], atol=1e-12)
    assert not np.allclose(others[0][cut:], original[cut:])


def test_a_loaded_stager_scores_one_recording_at_a_time_through_gaps(animals, stager, tmp_path):
    stager.save(tmp_path / "stager.npz")
    loaded, waveforms = ln.load(tmp_path / "stager.npz"), animals.waveforms[0].copy()
    waveforms[[0, 5, *range(50, 58)]] = np.nan
    expected = stager.probabilities([waveforms], causal=True)[0]
    np.testing.assert_array_equal(loaded.probabilities([waveforms], causal=True)[0], expected)
    assert repr(loaded) == repr(stager)
    online = loaded.online()
    online.step(waveforms[100])
    online.reset()
    found = [online.step(None if np.isnan(row[0]) else row) for row in waveforms]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_array_equal(loaded.predict([waveforms], causal=True)[0], stager.stages[expected.argmax(1)])


def test_an_animals_gain_does_not_matter(animals, stager):
    waveforms = animals.waveforms[0].astype(float)
    volts, microvolts = stager.probabilities([1e-6 * waveforms, waveforms])
    np.testing.assert_allclose(volts, microvolts, atol=1e-8)


def test_the_seed_decides_everything(animals, pipeline, stager):
    same, other = (
        fit_stages(animals.waveforms[1:], animals.stages[1:], seed, allowed=EPILEPTOGENESIS, **pipeline)
        for seed in (0, 1)
    )
    expected = stager.probabilities(animals.waveforms[:1])
    np.testing.assert_array_equal(same.probabilities(animals.waveforms[:1]), expected)
    assert not np.array_equal(other.probabilities(animals.waveforms[:1]), expected)


def test_without_a_significant_window_the_whole_waveform_is_used(animals, pipeline):
    options = pipeline | {"evoked": Evoked(animals.sfreq, windows="fdr")}
    with pytest.warns(ln.FitWarning, match="No window"):
        stager = fit_stages(animals.waveforms, [np.arange(120) % 2] * 7, **options)
    assert [window.ms for window in stager.windows] == [(0, 300)]


def test_bad_waveforms_are_named(animals, stager):
    first = animals.waveforms[0]
    for waveforms, message in [
        (first, "Subject 0 has float32 values of shape"),
        ([first, first[:, 1:]], "subject 1"),
        ([first[:, 1:]], "fitted to"),
        ([np.where(np.arange(120)[:, None] == 9, np.inf, first)], "Recording 9 of subject 0"),
    ]:
        with pytest.raises(ln.InputError, match=message):
            stager.predict(waveforms)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_default_cohort_with_one_animal_left_out_at_the_defaults(seed):
    animals = ln.datasets.cohort(seed=seed)
    evoked = Evoked(animals.sfreq)
    result = evaluate_stages(animals.waveforms, animals.stages, evoked=evoked, allowed=EPILEPTOGENESIS)
    warning = result.early_warning("chronic")
    shuffled = np.random.default_rng(seed).permutation(np.ravel(animals.stages)).reshape(len(animals.stages), -1)
    chance = evaluate_stages(animals.waveforms, shuffled, evoked=evoked, folds=3)
    print(f"{result}\n{warning}\n{warning.subjects}\nshuffled: {chance.balanced_accuracy:.3f}")
    assert result.balanced_accuracy > 0.75
    assert not warning.subjects["alarms"][animals.fates == "control"].any()
    assert chance.balanced_accuracy == pytest.approx(0.25, abs=0.04)
