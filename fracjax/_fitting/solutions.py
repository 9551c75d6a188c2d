"""What is found for one data set, and the same for many as arrays."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from fracjax._fitting.objective import Objective

RIVAL_FALL = 1.9207
"""The fall in log-likelihood at which a 95% likelihood-ratio test rejects a value of H."""


class Rival(NamedTuple):
    """Another local maximum of the likelihood."""

    theta: Float[np.ndarray, " p"]
    cov: Float[np.ndarray, "p p"]
    loglik: float


@dataclass
class Solution:
    """What was found for one data set, in the coordinates θ."""

    theta: Float[np.ndarray, " p"]
    cov: Float[np.ndarray, "p p"]
    """Statistical covariance, with an infinite diagonal entry where nothing is known."""
    mc_cov: Float[np.ndarray, "p p"] | None = None
    loglik: float | None = None
    """The full log-likelihood; None for a pseudo-likelihood."""
    loglik_stderr: float = 0.0
    faults: list[str] = field(default_factory=list)
    """Why the estimate cannot be trusted. It has converged if there are none."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the summary that are no faults."""
    cautions: list[str] = field(default_factory=list)
    """Notes that are also issued as warnings."""
    history: Float[np.ndarray, "iterations p+1"] | None = None
    """θ at each iteration, with the objective in the last column."""
    settings: dict[str, Any] = field(default_factory=dict)
    """JSON-ready. `"likelihood"` names the form that was maximised."""
    exact: bool = False
    """Whether `objective` is the likelihood itself, so that it can be profiled."""
    objective: Objective | None = None
    """The deterministic likelihood that was maximised, if any."""
    bad_input: bool = False
    """Whether the fault lies in the data. `fit` then raises `InputError`."""
    rivals: list[Rival] = field(default_factory=list)
    """The other maxima that were found, however low."""
    freedom: float = np.inf
    """The degrees of freedom of a robust `cov`. Finite if and only if it is one."""

    @classmethod
    def failed(
        cls, theta: Float[np.ndarray, " p"], why: str, bad_input: bool = False
    ) -> "Solution":
        """An estimate that never left `theta`."""
        return cls(theta, np.diag(np.full(len(theta), np.inf)), faults=[why], bad_input=bad_input)

    def contenders(self, fall: float = RIVAL_FALL) -> list[Rival]:
        """The rivals whose log-likelihood is lower by less than `fall`, best first."""
        near = [rival for rival in self.rivals if rival.loglik > (self.loglik or 0.0) - fall]
        return sorted(near, key=lambda rival: -rival.loglik)


@dataclass
class Solutions:
    """An `Solution` for each data set, built when it is first asked for and then kept.

    A batch of ordinary data sets thus costs no Python for each. Read all of them with `column`.
    """

    theta: Float[np.ndarray, "sets p"]
    cov: Float[np.ndarray, "sets p p"]
    loglik: Float[np.ndarray, " sets"]
    history: np.ndarray
    """An array for each."""
    alike: np.ndarray
    """For each an `Solution` with the rest of its fields, which many may share."""
    built: dict[int, Solution] = field(default_factory=dict)

    @classmethod
    def of(cls, estimates: "Sequence[Solution] | Solutions") -> "Solutions":
        """From one for each data set."""
        if isinstance(estimates, Solutions):
            return estimates
        blank = cls.blank(len(estimates), len(estimates[0].theta))
        return replace(blank, built=dict(enumerate(estimates)))

    @classmethod
    def blank(cls, sets: int, size: int) -> "Solutions":
        """NaN throughout."""
        theta, cov, loglik = (np.full((sets, *[size] * rank), np.nan) for rank in (1, 2, 0))
        return cls(theta, cov, loglik, np.full(sets, None), np.full(sets, None))

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, row: int) -> Solution:
        row = range(len(self))[row]
        if row not in self.built:
            self.built[row] = self.peek(row)
        return self.built[row]

    def __setitem__(self, row: int, estimate: Solution) -> None:
        self.built[int(row)] = estimate

    def __iter__(self) -> Any:
        return (self[row] for row in range(len(self)))

    def peek(self, row: int) -> Solution:
        """An estimate that is only read, and need not be kept."""
        if row in self.built:
            return self.built[row]
        alike, history = self.alike[row], self.history[row]
        return Solution(
            *(self.theta[row], self.cov[row], None, float(self.loglik[row])),
            history=history,
            settings={**alike.settings, "iterations": len(history)},
            exact=alike.exact,
            objective=alike.objective,
        )

    def column(self, name: str) -> np.ndarray:
        """`theta`, `cov` or `loglik` of all data sets."""
        values = getattr(self, name).copy()
        if self.built:
            own = [getattr(estimate, name) for estimate in self.built.values()]
            values[list(self.built)] = np.array(own, dtype=np.float64)
        return values

    def having(self, name: str) -> list[int]:
        """The data sets with something in this field, such as `"faults"`."""
        return sorted(row for row, estimate in self.built.items() if getattr(estimate, name))

    def put(self, rows: Any, part: "Sequence[Solution] | Solutions") -> None:
        """Take over the estimates of these data sets."""
        part = Solutions.of(part)
        for name in ("theta", "cov", "loglik", "history", "alike"):
            getattr(self, name)[rows] = getattr(part, name)
        self.built.update({int(rows[row]): estimate for row, estimate in part.built.items()})


def merged(parts: Iterable[tuple[Any, Any]], sets: int, size: int) -> Solutions:
    """The estimates of all data sets, from those of groups: each group's rows and estimates."""
    whole = Solutions.blank(sets, size)
    for rows, part in parts:
        whole.put(rows, part)
    return whole


def by_group(keys: Sequence[Hashable], solve: Callable[[Any, list[int]], Any]) -> list[Solution]:
    """Call `solve(key, rows)` for each group of rows that share a key, and merge the results."""
    found: dict[int, Solution] = {}
    for key in dict.fromkeys(keys):
        rows = [row for row, own in enumerate(keys) if own == key]
        found.update(zip(rows, solve(key, rows), strict=True))
    return [found[row] for row in range(len(keys))]
