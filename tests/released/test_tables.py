"""Seeded comparisons and sweeps give what they gave, and a released sweep folder resumes."""

import json
import re
import shutil
from pathlib import Path

import pytest
from released.seeded import QUICK, SLOW, recording, said, sizes

import latentneuro as ln

pytestmark = [
    pytest.mark.filterwarnings("ignore::latentneuro.FitWarning"),
    pytest.mark.usefixtures("with_the_releases_wrong_numbers"),
]
FOLDER = Path(__file__).parent / "0.1.0"
PINNED = json.loads((FOLDER / "tables.json").read_text())
# The release claimed support here, although a model without states predicts as well. The verdict now opens with that.
WITHOUT_STATES = {"groups"}


def assert_as_released(result, name):
    found, expected = said(result), dict(PINNED[name])
    # A stored left-out error is from the Viterbi path, which test_corrected.py checks is said.
    found["warnings"] = [note for note in found["warnings"] if note.kind != "outdated_score"]
    for row, then in zip(found.pop("data"), expected.pop("data"), strict=True):
        assert row == [pytest.approx(cell, rel=1e-6, abs=1e-6) if isinstance(cell, float) else cell for cell in then]
    if name in WITHOUT_STATES:
        opening = found["warnings"].pop(0)
        assert opening.kind == "stateless"
        lead = re.search(r"by [\d.,]+ . [\d.,]+ nats", expected.pop("verdict"))[0]
        assert re.fullmatch(f"{re.escape(opening)} Of the models given.*{lead}.*", found.pop("verdict"))
    assert found == expected


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_seeded_table(name):
    assert_as_released((QUICK | SLOW)[name](), name)


def test_a_sweep_folder_resumes_without_fitting(tmp_path, monkeypatch):
    out = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    monkeypatch.delattr(ln.EM, "run_many")
    monkeypatch.delattr(ln.EM, "run")
    result = sizes(out=out)
    assert_as_released(result, "sizes")
    assert result.fit(1, fold=0).log_likelihood(recording()).shape == (12,)


def test_a_half_finished_sweep_folder_is_completed(tmp_path):
    out = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    for file in out.glob("*/*fold1.npz"):
        file.unlink()
    assert_as_released(sizes(out=out), "sizes")
