"""The paper's γ, η = γ⁻¹, Q and weights H, each with its ∇, from the derivatives of Y.

Letters p, q, i, j, a and b run over the state, and w to z over the noise. `gram` is the inner
product of the noise: the kernel c_H |r - s|^(2H - 2), integrated over the cells of the grid.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from fracjax.explicit._terms import Pair, constant, term

Gram = Float[np.ndarray, "noise noise"]


def inner_product(times: Float[np.ndarray, " steps+1"], hurst: float, d: int) -> Gram:
    """E[ΔB ΔB], as the double difference of the covariance of B."""
    distance = abs(times[:, None] - times[None, :]) ** (2 * hurst)
    return np.kron(-np.diff(np.diff(distance, axis=0), axis=1) / 2, np.eye(d))


def matrix(first: Pair, gram: Gram) -> Pair:
    """γⁱʲ = ⟨DYⁱ, DYʲ⟩."""
    return term("ix,xy,jy->ij", first, gram, first)


def inverse(gamma: Pair) -> Pair:
    """η, with ∇η = -η ∇γ η."""
    eta = np.linalg.inv(gamma.value)
    return Pair(eta, -np.einsum("pa,abl,bj->pjl", eta, gamma.gradient, eta))


def integrand(eta: Pair, first: Pair) -> Pair:
    """Qᵖ = Σⱼ ηᵖʲ DYʲ, with η at the final time."""
    return term("pj,jx->px", eta, first)


def nonlinear_weight(
    index: tuple[int, ...],
    derivatives: list[Pair],
    eta: Pair,
    noise: Float[np.ndarray, " noise"],
    gram: Gram,
) -> Pair:
    """H₍ₚ₎ = Uₚ(1) or H₍ₚ,ᵣ₎ = Uᵣ(H₍ₚ₎), where Uₚ(G) = G ∫Qᵖ dB - ∬D[G Qᵖ]."""
    first, second = derivatives[:2]
    q = integrand(eta, first)
    d_gamma = term("ixz,xy,jy->ijz", second, gram, first) + term(
        "ix,xy,jyz->ijz", first, gram, second
    )
    d_eta = -term("pa,abz,bj->pjz", eta, d_gamma, eta)
    d_q = term("pjz,jx->pxz", d_eta, first) + term("pj,jxz->pxz", eta, second)
    single = term("px,x->p", q, noise) - term("pxz,xz->p", d_q, gram)
    if len(index) == 1:
        return single[index]

    third = derivatives[2]
    dd_gamma = (
        term("ixzw,xy,jy->ijzw", third, gram, first)
        + term("ixz,xy,jyw->ijzw", second, gram, second)
        + term("ixw,xy,jyz->ijzw", second, gram, second)
        + term("ix,xy,jyzw->ijzw", first, gram, third)
    )
    dd_eta = -(
        term("paw,abz,bj->pjzw", d_eta, d_gamma, eta)
        + term("pa,abzw,bj->pjzw", eta, dd_gamma, eta)
        + term("pa,abz,bjw->pjzw", eta, d_gamma, d_eta)
    )
    dd_q = (
        term("pjzw,jx->pxzw", dd_eta, first)
        + term("pjz,jxw->pxzw", d_eta, second)
        + term("pjw,jxz->pxzw", d_eta, second)
        + term("pj,jxzw->pxzw", eta, third)
    )
    d_single = q + term("pxw,x->pw", d_q, noise) - term("pxzw,xz->pw", dd_q, gram)
    double = term("p,q->pq", single, single) - term("pw,wx,qx->pq", d_single, gram, q)
    return double[index]


def linear_weight(index: tuple[int, ...], q: Pair, eta: Pair, noise: np.ndarray) -> Pair:
    """H for any multi-index when D²Y = 0: a sum over the ways to pair off entries of the index.

    A pair (p, r) gives the factor -ηᵖʳ, and an entry p left alone gives hₚ = ∫Qᵖ dB. So
    H₍₁,₂,₁,₂₎ = h₁²h₂² - η²²h₁² - η¹¹h₂² - 4η¹²h₁h₂ + η¹¹η²² + 2(η¹²)².
    """
    single = term("px,x->p", q, noise)

    def products(rest: tuple[int, ...]) -> Iterator[list[Pair]]:
        if not rest:
            yield []
            return
        for others in products(rest[1:]):
            yield [single[rest[0]], *others]
        for place in range(1, len(rest)):
            for others in products(rest[1:place] + rest[place + 1 :]):
                yield [-eta[rest[0], rest[place]], *others]

    total = constant(np.zeros(()), eta.gradient.shape[-1])
    for factors in products(index):
        total += term("," * (len(factors) - 1) + "->", *factors)
    return total
