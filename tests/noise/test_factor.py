import dense
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from fracjax._data.series import make_grid
from fracjax._noise.factor import noise_factor


@jax.jit
def matrices(hurst, grid):
    factor, identity = noise_factor(hurst, grid), np.eye(len(grid.first))
    root = factor.colour(identity)
    return root @ root.T, factor.multiply(identity), factor.solve(identity)


@pytest.mark.parametrize("hurst", [0.03, 0.3, 0.5, 0.97])
@pytest.mark.parametrize("even", [True, False])
def test_the_factor_of_two_paths_matches_the_dense_covariance(hurst, even):
    steps = np.full(60, 0.3) if even else np.random.default_rng(0).exponential(size=60)
    first = np.isin(np.arange(60), [0, 45])
    paths = [np.cumsum(np.append(0, part)) for part in (steps[1:45], steps[46:])]
    blocks = [np.diff(np.diff(dense.fbm_covariance(t, hurst), axis=0), axis=1) for t in paths]
    covariance = block_diag(0, blocks[0], 0, blocks[1])
    coloured, multiplied, solved = matrices(hurst, make_grid(steps, first))
    np.testing.assert_allclose(coloured, covariance, atol=1e-5)
    np.testing.assert_allclose(multiplied, covariance, atol=1e-5)
    np.testing.assert_allclose(solved @ covariance, np.diag(~first), atol=1e-3)
