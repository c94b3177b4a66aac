from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import latentneuro as ln
from latentneuro.selection.candidates import static_models
from latentneuro.selection.grids import View, as_grid, read_grid
from latentneuro.selection.identity import digest, setting_columns

MODELS = Path(__file__).parents[2] / "models"


def test_lists_ranges_and_arrays_are_axes():
    grid = ln.grid(ln.HMFA, n_states=range(2, 4), n_factors=np.array([1, 2]), noise="per_state")
    assert [(model.n_states, model.n_factors) for model in grid.values()] == [(2, 1), (2, 2), (3, 1), (3, 2)]
    assert grid["HMFA noise=per_state n_states=3 n_factors=1"].noise == "per_state"


def test_grids_join_with_each_other_and_with_dictionaries():
    diag, full = (ln.grid(ln.GaussianHMM, n_states=[2, 3], covariance=kind) for kind in ("diag", "full"))
    assert list(diag | full) == list(diag + full) == list(as_grid([diag, full])) == [*diag, *full]
    assert list(diag | diag) == list(diag)
    assert list({"mine": ln.GMM(2)} | diag) == ["mine", *diag]
    assert [point.name for point in as_grid({"d": diag}).points] == ["d", "d"]
    with pytest.raises(ln.InputError, match="Two different models"):
        ln.grid(ln.GMM, name="x", n_states=[2]) | ln.grid(ln.GaussianHMM, name="x", n_states=[2])


def test_settings_that_are_lists_already_are_not_axes():
    mask, start = [[True, True], [False, True]], {"initial": [1.0, 0.0]}
    assert len(ln.grid(ln.GaussianHMM, n_states=2, allowed=mask, start=start, frozen=["initial"])) == 1
    assert len(ln.grid(ln.GaussianHMM, n_states=2, allowed=[None, "left_to_right", mask])) == 3
    assert len(ln.grid(ln.GaussianHMM, n_states=2, start=start, frozen=[[], ["initial"]])) == 2


def test_axes_inside_a_prior_and_a_component_become_columns():
    priors = ln.grid(ln.GMM, n_states=2, prior={"variance": [0.05, 0.2]})
    assert [cells["prior.variance"] for cells in setting_columns(list(priors.values()))] == [0.05, 0.2]
    components = ln.grid(ln.GaussianHMM, n_states=[2, 3]), {"model": "GaussianHMM", "n_states": [2, 3]}
    for component in components:
        mixtures = ln.grid(ln.MixtureOfHMMs, component=component, n_clusters=2)
        assert [cells["n_states"] for cells in setting_columns(list(mixtures.values()))] == [2, 3]


def test_axes_of_the_data_multiply_views_and_not_models():
    grid = ln.grid(ln.GMM, n_states=[2, 3], train_fraction=[0.5, 1], bin_width=0.1)
    assert len(grid) == 2
    assert grid.views == [View(None, 0.1, 0.5), View(None, 0.1, 1.0)]
    assert grid.over(train_fraction=0.2).views == [View(None, 0.1, 0.2)]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (ln.GMM, {"n_state": [2]}, "Did you mean 'n_states'"),
        (ln.GMM, {"n_states": []}, "n_states is an empty list"),
        (ln.GMM, {"n_states": [2, 0]}, "at least 1"),
        (ln.HMFA, {"n_states": [2]}, "needs a value for 'n_factors'"),
        (ln.GMM, {"n_states": 2, "train_fraction": [10, 50]}, "train_fraction must be at most 1"),
        (ln.GMM, {"n_states": 2, "bin_width": "50 ms"}, "bin_width must be a finite number"),
        (ln.GMM(2), {"n_states": [2]}, "takes a model class"),
    ],
)
def test_bad_grids_are_refused(model, settings, message):
    with pytest.raises(ln.InputError, match=message):
        ln.grid(model, **settings)


def test_a_table_of_a_file_overrides_the_axes_at_its_top(tmp_path):
    path = tmp_path / "grid.toml"
    path.write_text(
        'train_fraction = [0.5, 1]\n[a]\nmodel = "GMM"\nn_states = [2, 3]\n'
        '[b]\nmodel = "GMM"\nn_states = 2\ntrain_fraction = 1\n'
    )
    assert {point.label: len(point.views) for point in as_grid(path).points} == {
        "a n_states=2": 2,
        "a n_states=3": 2,
        "b": 1,
    }
    with pytest.warns(ln.FitWarning, match="Only a sweep varies 'train_fraction'"):
        assert len(read_grid(path)) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "holds no models"), ("n_states = 2", "outside any model"), ('[a]\nmodel = "GMM"\nn_states = []', r"\[a\]")],
)
def test_bad_files_are_refused(tmp_path, text, message):
    (tmp_path / "grid.toml").write_text(text)
    with pytest.raises(ln.InputError, match=message):
        as_grid(tmp_path / "grid.toml")


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_grid_builds_distinct_models(path):
    grid = as_grid(path)
    assert len({digest(model) for model in grid.values()}) == len(grid) > 1


def test_the_default_file_is_what_compare_runs():
    built_in = static_models(ln.Trials(np.zeros((5, 8))), 3, 3)
    assert digest(read_grid(MODELS / "default.toml")) == digest(built_in)


def test_the_thesis_grid_has_the_size_of_the_thesis():
    grid = as_grid(MODELS / "omigbodun-ch3.toml")
    # Appendix A counts 162 comparisons for a class without factors and 486 with, over 6 subjects.
    comparisons = Counter(point.name for point in grid.points for _ in range(6 * len(point.views)))
    assert Counter(comparisons.values()) == {162: 6, 486: 6}
