"""A comparison keeps its fits, and a first release's sweep is finished by its own rules."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from released.seeded import BRIEF, PAIR, recording, sizes
from selection.small import assert_same

import latentneuro as ln
from latentneuro.selection.running import jobs

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")


@pytest.fixture
def fitted(monkeypatch):
    """The tasks that were run."""
    tasks, run_job = [], jobs.run_job
    monkeypatch.setattr(jobs, "run_job", lambda job, *rest: tasks.extend(job.tasks) or run_job(job, *rest))
    return tasks


def test_a_comparison_fits_only_what_its_folder_lacks(tmp_path, fitted):
    def compare(models=PAIR, trials=None, **options):
        fitted.clear()
        return ln.compare(models, trials or recording(), BRIEF, folds=2, out=tmp_path, progress=False, **options)

    first = compare()
    assert len(fitted) == 6
    next(tmp_path.glob("kept/*/scores/two*fold1*")).unlink()
    again = compare()
    assert len(fitted) == 1 and (again.verdict, again.warnings) == (first.verdict, first.warnings)
    assert_same(again.table, first.table)
    np.testing.assert_array_equal(again.best.params["means"], first.best.params["means"])
    compare(PAIR | {"two": ln.GaussianHMM(2, "diag", stickiness=9.0)})
    assert len(fitted) == 3
    for change in ({"seed": 1}, {"trials": recording(10)}):
        compare(**change)
        assert len(fitted) == 6


def test_a_folder_of_the_first_release_keeps_its_folds_and_channels(tmp_path, fitted):
    x = np.array(recording().arrays)
    trials = ln.Trials(x - x.mean(2, keepdims=True), groups=np.arange(12) // 4)

    def sweep():
        return ln.sweep({"two": PAIR["two"]}, trials, out=tmp_path, refit=False, progress=False)

    assert "3-fold cross-validation over 3 groups" in sweep().protocol
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    del manifest["rules"]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    for name in ("fits", "scores"):
        shutil.rmtree(tmp_path / name)
    result = sweep()
    assert "4-fold cross-validation over 12 trials" in result.protocol
    assert "outdated_score" in [note.kind for note in result.warnings]
    fit = result.fit(0, fold=0)
    assert fit.method["search"] is False and fit.n_parameters == 3 + 2 * 2 * 4


def test_another_version_of_the_package_resumes_a_sweep(tmp_path, fitted):
    out = shutil.copytree(Path(__file__).parents[1] / "released" / "0.1.0" / "sweep", tmp_path / "sweep")
    manifest = json.loads((out / "sweep.json").read_text())
    (out / "sweep.json").write_text(json.dumps(manifest | {"latentneuro": "0.0.1"}))
    assert len(sizes(out=out).table) == 3 and not fitted
