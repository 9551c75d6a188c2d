"""Malliavin calculus on a grid: the objects of Chronopoulou and Tindel, path by path.

The increments b of the noise are Gaussian with covariance C, and the scheme makes Y a smooth
function of them. Then DY = ∂Y/∂b, ⟨u, v⟩ = uᵀ C v and δ(u) = u·b - tr(C ∂u/∂b), and the paper's
density formulas hold exactly for the discretised equation.

With `given = model, params, y0, times, increments`, M steps, a state of dimension m and a noise of
dimension d:

    draw(key, times, hurst, n_paths, dim=1)                    b    (paths, M, d)
    covariance(times, hurst)                                   C    (M, M)
    path(*given, scheme)                                       Y    (paths, M + 1, m)
    derivative(*given, at, scheme)                             DY   (paths, M, m, d)
    matrix(*given, at, scheme, covariance)                     γ    (paths, m, m)
    inverse_matrix(*given, at, scheme, covariance)             γ⁻¹  (paths, m, m)
    weight(*given, index, at, scheme, covariance, mean)        H    (paths,)
    split_budget(budget, order, bias, spread, power)           the best N and M

`at` is a position in `times`, by default the last; a list of them adds an axis after the paths, and
one set of scans serves them all. In a linear model all paths share DY and γ, and the weights are
Hermite polynomials. The functions work under `jit`, `vmap`, `grad` and `jacfwd`, follow JAX's
precision setting and return JAX arrays. Traced values cannot be checked: there, an overflow or a
singular γ gives numbers that are not finite.
"""

from fracjax.malliavin._budget import split_budget
from fracjax.malliavin._functions import derivative, inverse_matrix, matrix, path, weight
from fracjax.malliavin._grid import covariance, draw

__all__ = [
    "covariance",
    "derivative",
    "draw",
    "inverse_matrix",
    "matrix",
    "path",
    "split_budget",
    "weight",
]
