import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from latentneuro.analysis.staging.embedding import fit_linear, fit_spectral
from latentneuro.analysis.staging.refinement import balancing_weights


def delay_matrix(frames, n_delays):
    extended = np.r_[np.repeat(frames[:1], n_delays - 1, axis=0), frames]
    return np.array([extended[time : time + n_delays].ravel() for time in range(len(frames))])


def spectral(frames, n_landmarks, weights=None):
    weights = weights or [np.ones(len(own)) for own in frames]
    return fit_spectral(frames, weights, 3, 4, n_landmarks=n_landmarks, kernel_width=1.5, rng=np.random.default_rng(0))


@pytest.fixture
def frames():
    rng = np.random.default_rng(0)
    return [rng.normal(size=(length, 3)) * [3, 2, 1] for length in (70, 90, 40)]


def test_coordinates_are_those_of_the_dense_kernel_on_explicit_delay_vectors(frames):
    train, new = np.vstack([delay_matrix(own, 3) for own in frames[:2]]), delay_matrix(frames[2], 3)
    sigma = 1.5 * np.median(pdist(train))
    walk, onward = (np.exp(-cdist(points, train, "sqeuclidean") / sigma**2) for points in (train, new))
    values, vectors = np.linalg.eig(walk / walk.sum(1, keepdims=True))
    leading = np.argsort(-values.real)[1:5]
    values, vectors = values.real[leading], vectors.real[:, leading]
    embedding = spectral(frames[:2], 1000)
    found = np.vstack([embedding(own) for own in frames[:2]])
    scale = (found * vectors).sum(0)
    np.testing.assert_allclose(found / scale, vectors, atol=1e-6)
    extended = onward / onward.sum(1, keepdims=True) @ vectors / values
    np.testing.assert_allclose(embedding(frames[2]) / scale, extended, atol=1e-6)


def test_landmarks_span_nearly_the_same_space(frames):
    dense, sparse = (np.vstack([spectral(frames, count)(own) for own in frames]) for count in (1000, 100))
    design = np.c_[np.ones(len(sparse)), sparse]
    residual = np.linalg.lstsq(design, dense[:, :2])[1]
    assert (residual / len(dense) < 0.1 * dense[:, :2].var(0)).all()


def test_gaps_are_skipped_and_a_far_outlier_stays_finite(frames):
    embedding = spectral(frames[:2], 1000)
    holed = np.insert(frames[2], [0, 10, 10], np.nan, axis=0)
    found, gaps = embedding(holed), np.isnan(holed[:, 0])
    np.testing.assert_array_equal(found[~gaps], embedding(frames[2]))
    assert np.isnan(found[gaps]).all()
    assert np.isfinite(embedding(1e4 * frames[2])).all()


def test_balanced_landmarks_come_equally_from_a_rare_stage():
    codes = [np.repeat([0, 1], [9000, 1000])]
    frames = [10.0 * codes[0][:, None] + np.random.default_rng(0).normal(size=(10_000, 1))]
    weights = balancing_weights(frames, codes, 2)
    np.testing.assert_allclose(np.bincount(codes[0], weights[0]), 5000)
    assert np.mean(spectral(frames, 200, weights).landmarks[0] > 5) == pytest.approx(0.5, abs=0.12)


def test_the_weighted_discriminant_is_that_of_repeated_recordings():
    rng, codes = np.random.default_rng(0), np.repeat([0, 1, 2], [4000, 2000, 1000])
    points = (rng.normal(size=(7000, 5)) + rng.normal(size=(3, 5))[codes]) @ (np.eye(5) + 0.3)
    repeats = np.array([1, 2, 4])[codes]
    found = fit_linear([points], balancing_weights([points], [codes], 3), 1, [codes])(points)
    peer = LinearDiscriminantAnalysis().fit(points.repeat(repeats, 0), codes.repeat(repeats))
    np.testing.assert_allclose(np.abs(np.corrcoef(found.T, peer.transform(points).T).diagonal(2)), 1, atol=1e-4)
