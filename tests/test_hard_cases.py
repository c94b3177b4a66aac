"""Inputs that break other libraries of this kind, run against every model in the catalogue."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from catalogue import cases
from compiling import counting_compilations

import latentneuro as ln
from latentneuro.inference.em.loop import begin, run_em
from latentneuro.inference.problem import Problem
from latentneuro.precision import computing_in

QUICK = ln.EM(restarts=2, max_iter=15, tol=0)
pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")


def fitted(case, data=None, model=None, seed=0, method=QUICK):
    trials = case.trials(data)
    return ln.fit(model or case.model, trials, method, seed, progress=False), trials


def scores(fit, trials):
    """The log-likelihood, or for a model without one, something else that depends on every parameter."""
    if fit.model.likelihood == "none":
        return np.array([prediction.sum() for prediction in fit.predict_left_out(trials)])
    return fit.log_likelihood(trials)


def assert_sound(fit, trials):
    assert not [note for note in fit.warnings if "EM stopped" in note]
    assert np.isfinite(scores(fit, trials)).all()
    assert (np.diff(fit.history) >= -1e-8 * (1 + np.abs(fit.history[1:]))).all()
    for name, kind in fit.model.parameters(fit._setup.size).items():
        value = fit.params[name]
        assert value.shape == kind.shape
        assert np.isfinite(value).all(), name
        assert kind.problem(value) is None, name


@cases(lambda case: not case.model.counts)
def test_units_do_not_matter(case):
    fit, trials = fitted(case)
    assert_sound(fit, trials)
    for scale, offset in [(1e-6, 0), (1e6, 0), (1, 1e4), (np.array([1e-6, 1, 1e3, 1e6]), 0)]:
        other, changed = fitted(case, [x * scale + offset for x in trials.arrays])
        if case.model.has("states"):
            np.testing.assert_array_equal(other.states(changed), fit.states(trials))
        if case.model.likelihood != "none":
            jacobian = -trials.lengths * np.log(scale * np.ones(4)).sum()
            np.testing.assert_allclose(other.log_likelihood(changed) - jacobian, fit.log_likelihood(trials), rtol=1e-6)
        predictions = (np.array(other.predict_left_out(changed)) - offset) / scale
        np.testing.assert_allclose(predictions, fit.predict_left_out(trials), atol=1e-5)


@cases()
def test_rank_deficient_data(case):
    x = np.array(case.data())
    assert_sound(*fitted(case, x[..., [0, 1, 2, 2]]))
    if not case.model.counts:
        assert_sound(*fitted(case, x - x.mean(-1, keepdims=True)))


@cases(new_shape=True)
def test_more_channels_than_samples(case):
    assert_sound(*fitted(case, case.data((4, 4), n_channels=12)))


@cases()
def test_a_constant_channel_is_named_and_scores_finitely_when_it_wakes(case):
    x = np.array(case.data())
    x[..., 2] = 0
    with pytest.warns(ln.FitWarning, match="'ch2' is constant"):
        fit, trials = fitted(case, x)
    assert_sound(fit, trials)
    assert np.isfinite(scores(fit, case.trials())).all()


@cases(lambda case: case.n_inputs > 0)
def test_the_units_of_inputs_do_not_matter(case):
    fit, trials = fitted(case)
    changed = trials.replace(inputs=[1e4 * inputs for inputs in trials.inputs])
    other = ln.fit(case.model, changed, QUICK, progress=False)
    np.testing.assert_allclose(scores(other, changed), scores(fit, trials), rtol=1e-7)
    for name, kind in case.model.parameters(fit._setup.size).items():
        np.testing.assert_allclose(other.params[name] * 1e4 ** ("input" in kind.axes), fit.params[name], atol=1e-5)


@cases(lambda case: not case.model.counts)
def test_a_flat_stretch_is_named(case):
    x = np.array(case.data())
    x[3, 5:25, 1] = 0.25
    with pytest.warns(ln.FitWarning, match="'ch1' has a flat stretch"):
        assert_sound(*fitted(case, x))


@cases(lambda case: case.crowded is not None, new_shape=True)
def test_too_many_states(case):
    with pytest.warns(ln.FitWarning, match=r"[Ss]tate \d+"):
        assert_sound(*fitted(case, model=case.crowded))


@cases(lambda case: case.smallest is not None, new_shape=True)
def test_one_state_one_channel_one_trial_of_one_sample(case):
    assert_sound(*fitted(case, case.data((1,), n_channels=1), case.smallest))


@cases()
def test_a_sample_far_out(case):
    fit, _ = fitted(case)
    x = np.array(case.data())
    x[2, 7] += np.round(1e4 * x.std())
    trials = case.trials(x)
    assert np.isfinite(scores(fit, trials)).all()
    if case.model.has("states"):
        np.testing.assert_allclose(np.sum(fit.state_probabilities(trials), -1), 1, atol=1e-6)
    assert_sound(*fitted(case, x))


@cases(new_shape=True)
def test_unequal_trials_with_gaps_equal_the_trials_alone(case):
    data = case.data((30, 1, 9, 30, 9, 9, 1))
    data[0][3:6, 1] = data[0][10] = data[2][:, 3] = data[3][0, :2] = np.nan
    fit, trials = fitted(case, data)
    assert_sound(fit, trials)
    # The same values in another order are packed into other lanes, beside other neighbours.
    order = [6, 5, 4, 3, 2, 1, 0]
    np.testing.assert_allclose(scores(fit, trials[order]), scores(fit, trials)[order], rtol=1e-8)
    np.testing.assert_allclose(scores(fit, trials[2]), scores(fit, trials)[2], rtol=1e-8)
    assert all(np.isfinite(prediction).all() for prediction in fit.predict_left_out(trials))


@cases(lambda case: case.exact_gaps and case.model.likelihood == "exact", new_shape=True)
def test_a_missing_value_is_summed_out_exactly(case):
    fit, trials = fitted(case)
    # Few enough values for one batch, fine enough for the trapezoid rule on a smooth density.
    grid, step = (np.arange(120.0), 1) if case.model.counts else np.linspace(-15, 15, 400, retstep=True)
    copies = np.tile(trials.arrays[0][:6], (len(grid) + 1, 1, 1))
    copies[:, 3, 1] = [np.nan, *grid]
    without, *filled = fit.log_likelihood(case.trials(copies))
    assert np.logaddexp.reduce(filled) + np.log(step) == pytest.approx(without, abs=1e-5)


@cases()
def test_a_left_out_channel_does_not_leak_into_its_prediction(case):
    fit, trials = fitted(case)
    x = np.array(trials.arrays)
    x[:, -1, 1] += 3
    before, after = (np.array(fit.predict_left_out(data)) for data in (trials, case.trials(x)))
    np.testing.assert_allclose(after[..., 1], before[..., 1], atol=1e-6)


@cases()
def test_unusable_data_are_refused_by_name(case):
    x = np.array(case.data())
    x[..., 1] = np.nan
    with pytest.raises(ln.InputError, match="'ch1' is NaN in every trial"):
        fitted(case, x)
    x[4, 2, 3] = np.inf
    with pytest.raises(ln.InputError, match="Trial 4, channel 'ch3' is infinite"):
        ln.fit(case.model, x)
    with pytest.raises(ln.InputError, match="no trials"):
        ln.fit(case.model, [])
    with pytest.raises(ln.InputError, match=r"Trial 1 .* 3 channels"):
        ln.fit(case.model, [np.ones((5, 4)), np.ones((5, 3))])
    if case.oversized is not None:
        with pytest.raises(ln.InputError, match="4 channels"):
            fitted(case, model=case.oversized)


@cases()
def test_the_container_and_type_of_the_input_do_not_matter(case):
    x = np.array(case.data())
    x = x if case.model.counts else np.round(12 * (x - x.min()))
    expected, kept = scores(*fitted(case, x)), x.copy()
    wide = np.repeat(x, 2, axis=-1)
    for data in (x.astype(np.float32), x.astype(int), x.astype(np.uint8), wide[..., ::2], map(pd.DataFrame, x)):
        np.testing.assert_allclose(scores(*fitted(case, data)), expected, rtol=1e-9)
    np.testing.assert_array_equal(x, kept)


@cases(new_shape=True)
def test_a_frozen_parameter_comes_back_unchanged(case):
    value = fitted(case, case.data(seed=1))[0].params[case.frozen]
    model = dataclasses.replace(case.model, start={case.frozen: value}, frozen=[case.frozen])
    fit, trials = fitted(case, model=model)
    assert_sound(fit, trials)
    np.testing.assert_array_equal(fit.params[case.frozen], value)
    in_use = fit.model.to_user(fit._standard, fit._setup.scaling, fit._setup.size)[case.frozen]
    np.testing.assert_allclose(in_use, value, rtol=1e-9, atol=1e-12)


@cases()
def test_the_same_seed_and_a_saved_copy_give_the_same_result(case, tmp_path):
    fit, trials = fitted(case, seed=3)
    fit.save(tmp_path / "fit.npz")
    for other in (fitted(case, seed=3)[0], ln.load(tmp_path / "fit.npz")):
        assert repr(other) == repr(fit)
        np.testing.assert_equal(other.params, fit.params)
        np.testing.assert_array_equal(scores(other, trials), scores(fit, trials))


@cases()
def test_more_fits_of_one_shape_compile_nothing(case):
    fitted(case)
    with counting_compilations() as count:
        for seed in range(1, 4):
            model = dataclasses.replace(case.model, prior=ln.Prior(mean_scale=1.0 + seed))
            fitted(case, case.data(seed=seed), model, seed, ln.EM(restarts=2, max_iter=3 + seed, tol=10.0**-seed))
    assert count == []


@cases()
def test_a_request_past_the_size_limit_is_refused_with_the_estimate(case, monkeypatch):
    trials = case.trials()
    monkeypatch.setenv("LATENTNEURO_MEMORY_GB", "1e-7")
    with pytest.raises(ln.InputError, match=r"Fitting .* needs about [\d.e-]+ GB"):
        ln.fit(case.model, trials)


@cases()
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_em_and_the_gradient_export_for_cuda(case, precision):
    data = case.data()
    if precision == "float32":
        data[0][2, 1] = np.nan
    problem = Problem.of(case.model, case.trials(data))
    with computing_in(precision):
        model, batch = problem.model.first_stage(), problem.batch()
        run = begin(model, model.starting_points(problem.data, np.random.default_rng(0), 1)[0], batch)
        programs = [
            lambda: run_em.__wrapped__(model, run, batch, 1.0, 2, 0.0),
            lambda: model.predict_left_out(run.params, batch, False),
        ]
        if model.likelihood != "none":
            programs.append(lambda: jax.grad(lambda params: model.log_likelihood(params, batch).sum())(run.params))
        exported = jax.export.export(jax.jit(lambda: jax.tree.leaves([f() for f in programs])), platforms=["cuda"])()
    assert {out.dtype.name for out in exported.out_avals if out.dtype.kind == "f"} == {precision}
