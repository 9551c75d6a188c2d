"""The estimate when H is free, which the pseudo-likelihood cannot estimate itself.

H comes from the model's joint likelihood, with the variance v. The other parameters θ are fitted at
that H, and once more at a nearby one, which gives their slope g = ∂θ/∂H. Taking the two errors as
independent,

    Cov (θ, H) = [[Cov(θ | H), 0], [0, 0]] + v (g, 1)(g, 1)ᵀ.
"""

from jaxtyping import Float

from fracjax._core.arrays import AnyArray, namespace

HURST_STEP = 0.02
"""The change of H over which g is measured. A longer one adds bias, and a shorter noise."""


def hurst_step(hurst: Float[AnyArray, "*sets"]) -> Float[AnyArray, "*sets"]:
    """The change of H, which stays clear of 1."""
    return namespace(hurst).where(hurst < 0.9, HURST_STEP, -HURST_STEP)


def with_zeros_at(matrix: Float[AnyArray, "q q"], index: int) -> Float[AnyArray, "q+1 q+1"]:
    """The matrix with a row and a column of zeros put in."""
    xp = namespace(matrix)
    return xp.insert(xp.insert(matrix, index, 0.0, axis=0), index, 0.0, axis=1)


def joint_covariance(
    cov: Float[AnyArray, "q q"],
    slope: Float[AnyArray, " q"],
    variance: Float[AnyArray, ""],
    index: int,
) -> Float[AnyArray, "q+1 q+1"]:
    """The covariance of θ with H at `index`. If H's variance is unknown, all are."""
    xp = namespace(cov, slope)
    slope, known = xp.insert(slope, index, 1.0), xp.isfinite(variance)
    of_hurst = xp.where(known, variance, 0.0) * xp.outer(slope, slope)
    unknown = xp.eye(len(slope), dtype=bool) & ~known
    return with_zeros_at(cov, index) + xp.where(unknown, xp.inf, of_hurst)
