"""How earlier observations act on a hidden state, as past returns act on volatility.

The state that `observe` sees at row i is Xᵢ + shift(hᵢ). X solves the model's equation, and the
history hᵢ summarises the values of the earlier rows of the path:

    h₀ = start,        hᵢ₊₁ = decay(record(hᵢ, yᵢ), tᵢ₊₁ − tᵢ).

A row with no value is not recorded. Given the data every hᵢ is known, so a likelihood only has to
add the shifts. A simulation draws one row at a time, and runs the same recursion.
"""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

History = Float[Array, " statistics"]


class Feedback(ABC):
    """The recursion of one model. A subclass is a frozen dataclass, since it is static."""

    @abstractmethod
    def start(self, params: dict[str, Array]) -> History:
        """The history at the first row of a path."""

    @abstractmethod
    def record(
        self, params: dict[str, Array], history: History, values: Float[Array, " k"]
    ) -> History:
        """The history once a row with these values has been seen."""

    @abstractmethod
    def decay(
        self, params: dict[str, Array], history: History, elapsed: Float[Array, ""]
    ) -> History:
        """The history after some time in which nothing was seen."""

    @abstractmethod
    def shift(self, params: dict[str, Array], history: History) -> Float[Array, " m"]:
        """What the history adds to the state."""

    def arrive(
        self,
        params: dict[str, Array],
        history: History,
        first: Bool[Array, ""],
        elapsed: Float[Array, ""],
    ) -> History:
        """The history at a row, from that after the row before. A path's `first` row has none."""
        return jnp.where(first, self.start(params), self.decay(params, history, elapsed))

    def histories(
        self,
        params: dict[str, Array],
        values: Float[Array, "rows k"],
        seen: Bool[Array, " rows"],
        first: Bool[Array, " rows"],
        elapsed: Float[Array, " rows"],
    ) -> Float[Array, "rows statistics"]:
        """The history at each row of observed paths. `values` are finite even where not `seen`."""

        def advance(history: History, row: tuple[Array, ...]) -> tuple[History, History]:
            values, seen, first, elapsed = row
            history = self.arrive(params, history, first, elapsed)
            return jnp.where(seen, self.record(params, history, values), history), history

        return jax.lax.scan(advance, self.start(params), (values, seen, first, elapsed))[1]
