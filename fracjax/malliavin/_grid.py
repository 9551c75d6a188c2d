"""The increments of fractional Brownian motion on any grid: their covariance, and draws.

For steps from a to b and from c to d, the covariance of the increments is

    (|d − a|^2H + |c − b|^2H − |c − a|^2H − |d − b|^2H) / 2.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.errors import InputError, check_count
from fracjax._core.limits import check_array
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.equation import check_value

_HURST = Constraint(np.array(0.5), 0.0, 1.0)


def covariance(
    times: Float[ArrayLike, " steps+1"], hurst: Float[ArrayLike, ""]
) -> Float[Array, "steps steps"]:
    """The covariance C of fractional Brownian increments over the steps of a grid.

    For H > 1/2 it is the paper's kernel H (2H - 1) |r - s|^(2H - 2), integrated over each cell.

    Args:
        times: The grid, increasing and not necessarily even.
        hurst: The Hurst index H, strictly between 0 and 1.

    Returns:
        The matrix C. The inner product of two Malliavin derivatives u and v is uᵀ C v.

    Example:
        >>> import fracjax as fj
        >>> fj.malliavin.covariance([0.0, 1.0, 5.0], hurst=0.5).round(3).tolist()
        [[1.0, 0.0], [0.0, 4.0]]
    """
    grid = check_times(times)
    check_value("hurst", hurst, _HURST)
    check_array(len(grid) ** 2, f"A covariance of {len(grid) - 1:,} steps", "Use fewer steps")
    return cell_covariance(grid, jnp.asarray(hurst, float))


@full_precision
def draw(
    key: Key,
    times: Float[ArrayLike, " steps+1"],
    hurst: Float[ArrayLike, ""],
    n_paths: int,
    dim: int = 1,
) -> Float[Array, "paths steps d"]:
    """Draw exact fractional Brownian increments on any grid, in the shape that the kernels take.

    Args:
        key: A JAX key, or an integer seed.
        times: The grid, increasing and not necessarily even.
        hurst: The Hurst index H. The draws are differentiable in it.
        n_paths: The number of independent paths.
        dim: The number d of independent coordinates of the noise.

    Returns:
        The increments, of shape `(n_paths, len(times) - 1, dim)`.

    Example:
        >>> import fracjax as fj
        >>> fj.malliavin.draw(0, [0.0, 1.0, 5.0], hurst=0.7, n_paths=3).shape
        (3, 2, 1)
    """
    matrix = covariance(times, hurst)
    shape = check_count("n_paths", n_paths), len(matrix), check_count("dim", dim)
    check_array(np.prod(shape, dtype=float), f"Noise of shape {shape}", "Draw fewer paths")
    factor = jnp.linalg.cholesky(matrix)
    if is_concrete(factor) and not np.isfinite(factor).all():
        raise InputError(
            f"The increments' covariance is singular in {factor.dtype}. Use fewer steps, a hurst "
            "further from 1, or float64."
        )
    normals = jax.random.normal(as_key(key), shape, matrix.dtype)
    return jnp.einsum("kr,prd->pkd", factor, normals)


@jax.jit
def cell_covariance(
    times: Float[Array, " steps+1"], hurst: Float[Array, ""]
) -> Float[Array, "steps steps"]:
    """`covariance`, unchecked."""
    lengths = jnp.diff(times)
    gaps = jnp.maximum(times[None, :-1] - times[1:, None], 0)

    def growth(x: Array) -> Array:
        """(x + length)^2H - x^2H for the later step's length, without cancellation."""
        safe = jnp.where(x > 0, x, 1)
        far = safe ** (2 * hurst) * jnp.expm1(2 * hurst * jnp.log1p(lengths[None, :] / safe))
        return jnp.where(x > 0, far, lengths[None, :] ** (2 * hurst))

    upper = jnp.triu(growth(gaps + lengths[:, None]) - growth(gaps), 1) / 2
    return upper + upper.T + jnp.diag(lengths ** (2 * hurst))


def check_times(times: ArrayLike) -> Float[Array, " steps+1"]:
    """A grid of at least two increasing times."""
    grid = jnp.asarray(as_numbers("times", times) if is_concrete(times) else times, dtype=float)
    if grid.ndim != 1 or len(grid) < 2:
        raise InputError(f"times must list at least two times, not have shape {grid.shape}.")
    if is_concrete(grid) and not (np.isfinite(grid).all() and (np.diff(grid) > 0).all()):
        raise InputError(f"times must be finite and strictly increasing in {grid.dtype}.")
    return grid
