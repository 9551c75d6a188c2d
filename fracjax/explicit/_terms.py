"""Quantities that carry their gradient ∇ in the parameters, and the product rule for one term."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class Pair:
    """A quantity X and ∇X, whose last axis runs over the parameters."""

    value: Float[np.ndarray, "*shape"]
    gradient: Float[np.ndarray, "*shape q"]

    def __add__(self, other: "Pair") -> "Pair":
        return Pair(self.value + other.value, self.gradient + other.gradient)

    def __neg__(self) -> "Pair":
        return Pair(-self.value, -self.gradient)

    def __sub__(self, other: "Pair") -> "Pair":
        return self + -other

    def __getitem__(self, position: int | tuple[int, ...]) -> "Pair":
        return Pair(self.value[position], self.gradient[position])


def constant(value: Float[np.ndarray, "*shape"], count: int) -> Pair:
    """A quantity that depends on none of the `count` parameters."""
    return Pair(value, np.zeros((*value.shape, count)))


def term(indices: str, *factors: Pair | np.ndarray) -> Pair:
    """One product of an equation, summed over repeated indices as by `einsum`.

    Its gradient has one product for each factor, with ∇ on that factor alone. Plain arrays do not
    depend on the parameters.
    """
    inputs, output = indices.split("->")
    values = [factor.value if isinstance(factor, Pair) else factor for factor in factors]
    reorder = len(factors) > 2
    gradients = []
    for place, factor in enumerate(factors):
        if isinstance(factor, Pair):
            labels, operands = inputs.split(","), list(values)
            labels[place] += "Q"
            operands[place] = factor.gradient
            gradients.append(
                np.einsum(f"{','.join(labels)}->{output}Q", *operands, optimize=reorder)
            )
    return Pair(np.einsum(indices, *values, optimize=reorder), sum(gradients[1:], gradients[0]))
