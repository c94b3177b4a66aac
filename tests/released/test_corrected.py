"""Where the release was wrong, a seeded table differs from its pinned one, and a stored score gets a warning."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released.seeded import dynamics, recording, sizes

import latentneuro as ln
from latentneuro.selection.running.outdated import outdated

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
FOLDER = Path(__file__).parent / "0.1.0"


def pinned(name):
    table = json.loads((FOLDER / "tables.json").read_text())[name]
    return pd.DataFrame(table["data"], table["index"], table["columns"])


def test_the_posterior_mean_lowers_the_left_out_error_and_leaves_the_likelihood():
    now, then = sizes().table, pinned("sizes")
    np.testing.assert_allclose(now.elpd, then.elpd, rtol=1e-6)
    assert (now.left_out_error < then.left_out_error).all()


def test_a_folder_keeps_its_stored_errors_and_says_that_they_are_outdated(tmp_path):
    result = sizes(out=shutil.copytree(FOLDER / "sweep", tmp_path / "sweep"))
    np.testing.assert_allclose(result.table.left_out_error, pinned("sizes").left_out_error, rtol=1e-9)
    (note,) = (note for note in result.warnings if note.kind == "outdated_score")
    assert "Viterbi" in note


@pytest.mark.slow
def test_only_the_slds_changes_its_likelihood():
    now, then = dynamics().table, pinned("dynamics")
    assert list(then.index[~np.isclose(now.elpd[then.index], then.elpd, rtol=1e-6)]) == ["slds"]


@pytest.mark.parametrize(
    ("model", "change", "words"),
    [
        (ln.LDS(1), None, None),
        (ln.ARHMM(1, 1), None, None),
        (ln.MHMFA(2, 1, 1), None, None),
        (ln.TVDBN(), None, "own past"),
        (ln.MHMFA(2, 2, 1), None, "Viterbi"),
        (ln.SLDS(2, 1), None, "lower bound"),
        (ln.ARHMM(1, 1), lambda x: np.where(x > 3, np.nan, x), "missing values"),
        (ln.MHMFA(1, 1, 1), lambda x: np.maximum(x, 0), "silent"),
    ],
)
def test_a_stored_score_is_called_outdated_only_where_it_would_differ(model, change, words):
    x = np.array(recording().arrays)
    notes = outdated(model, np.ones(3), [ln.Trials(change(x) if change else x)])
    assert [words in note for note in notes] == [True] * bool(words)
