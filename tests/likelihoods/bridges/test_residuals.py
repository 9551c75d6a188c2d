"""The residuals of a double well that is sampled coarsely."""

import numpy as np
from likelihoods.bridges import references as ref
from scipy import stats

import fracjax as fj
from fracjax._likelihoods.bridges.forecast import recovered

TRUTH = {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": 0.7}


def test_residuals_are_normal_under_the_model_and_not_under_another():
    paths = ref.knotted_paths(0, lambda y: y - y**3, 1.0, 0.7, 0.7, 0.4, 1000, 30)

    def residuals(paths):
        packed = (ref.packed(fj.models.double_well(), y, dt=0.4) for y in paths)
        return np.concatenate([recovered(e, TRUTH, s).residuals[1:1000, 0] for e, s in packed])

    right = residuals(paths)
    assert abs(stats.kurtosis(right)) < 3.5 * (24 / len(right)) ** 0.5
    assert abs(right.var() - 1) < 3.5 * (2 / len(right)) ** 0.5
    assert stats.jarque_bera(residuals(np.sinh(paths[:1]))).pvalue < 1e-3
