"""What a fit has found: arrays for all data sets, and an object with sentences for any one."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from fracjax._core.arrays import as_slice
from fracjax._fitting.diagnosis import Diagnosis, sentences
from fracjax._fitting.objective import Objective
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Sets
from fracjax._fitting.status import NOT_FINITE, stop_fault
from fracjax._model.layout import Layout

Group = TypeVar("Group", bound=Hashable)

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
    model_cov: Float[np.ndarray, "p p"] | None = None
    """Where `cov` is a robust one, the inverse of the information that it replaced."""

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


@dataclass(frozen=True, eq=False)
class Origin:
    """What the data sets of one maximisation share."""

    layout: Layout
    objective: Objective
    settings: dict[str, Any]
    exact: bool
    most_iterations: int
    history: Float[np.ndarray, "entries p+1"]
    """The histories of all its data sets, end to end."""


@dataclass
class Solutions:
    """The estimates of many data sets. A single fit is a batch of one.

    They are arrays, so a batch costs no Python for each data set. Indexing builds the `Solution` of
    one, with its sentences, and keeps it: whatever is then changed in it overrides the arrays.
    """

    outcome: Outcome
    origins: Shaped[np.ndarray, " sets"]
    """The `Origin` of each data set, or None if the arrays hold nothing for it."""
    spans: Int[np.ndarray, "sets 2"]
    """Where each one's history starts and ends in that of its origin."""
    built: dict[int, Solution] = field(default_factory=dict)
    cautions: dict[int, list[str]] = field(default_factory=dict)
    """Those of data sets that have not been built."""

    @classmethod
    def of(cls, estimates: "Sequence[Solution] | Solutions") -> "Solutions":
        """From a `Solution` for each data set."""
        if isinstance(estimates, Solutions):
            return estimates
        whole = cls.blank(len(estimates), len(estimates[0].theta))
        whole.built = dict(enumerate(estimates))
        return whole

    @classmethod
    def blank(cls, sets: int, size: int) -> "Solutions":
        """For data sets that have not been fitted."""
        return cls(Outcome.blank((sets,), size), np.full(sets, None), np.zeros((sets, 2), int))

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, number: int) -> Solution:
        number = range(len(self))[number]
        if number not in self.built:
            self.built[number] = self.peek(number)
        return self.built[number]

    def __setitem__(self, number: int, estimate: Solution) -> None:
        self.built[int(number)] = estimate

    def __iter__(self) -> Iterator[Solution]:
        return (self[number] for number in range(len(self)))

    def peek(self, number: int) -> Solution:
        """An estimate that is only read, and need not be kept."""
        if number in self.built:
            return self.built[number]
        found, origin = self.outcome, self.origins[number]
        theta, status = np.array(found.theta[number]), int(found.status[number])
        faults = stop_fault(status, origin.most_iterations)
        if status == NOT_FINITE:
            failed = Solution.failed(theta, faults[0])
            return replace(failed, cautions=list(self.cautions.get(number, ())))
        diagnosis = Diagnosis(*(mask[number] for mask in found.diagnosis))
        history, rivals = origin.history[slice(*self.spans[number])], []
        if not np.isnan(height := float(found.rival_loglik[number])):
            place = np.array(found.rival_theta[number]), np.array(found.rival_cov[number])
            rivals = [Rival(*place, height)]
        return Solution(
            theta=theta,
            cov=np.array(found.cov[number]),
            loglik=float(found.loglik[number]),
            faults=sentences(origin.layout, theta, diagnosis) + faults,
            cautions=list(self.cautions.get(number, ())),
            history=history,
            settings={**origin.settings, "iterations": len(history)},
            exact=origin.exact,
            objective=origin.objective,
            rivals=rivals,
        )

    def column(self, name: str) -> np.ndarray:
        """`theta`, `cov` or `loglik` of all data sets."""
        values = getattr(self.outcome, name).copy()
        if self.built:
            own = [getattr(estimate, name) for estimate in self.built.values()]
            values[list(self.built)] = np.array(own, dtype=np.float64)
        return values

    def having(self, name: str) -> list[int]:
        """The data sets with something in this field of their `Solution`, such as `"faults"`."""
        chosen = np.zeros(len(self), bool)
        if name == "faults":
            chosen = ~np.asarray(self.outcome.converged) & ~np.isnan(self.outcome.theta[:, 0])
        elif name == "rivals":
            chosen = ~np.isnan(self.outcome.rival_loglik)
        elif name == "cautions":
            chosen[list(self.cautions)] = True
        chosen[list(self.built)] = [bool(getattr(own, name)) for own in self.built.values()]
        return np.flatnonzero(chosen).tolist()

    def contested(self) -> list[int]:
        """The data sets with a second maximum that cannot be rejected."""
        chosen = np.asarray(self.outcome.rival_loglik > self.outcome.loglik - RIVAL_FALL)
        chosen[list(self.built)] = [bool(own.contenders()) for own in self.built.values()]
        return np.flatnonzero(chosen).tolist()

    def reasons(self) -> dict[int, str]:
        """The faults of each data set that has any, as one text.

        Most failures of a batch are alike, such as H at its bound, and those share their text.
        """
        failing, found = self.having("faults"), self.outcome
        reasons = {n: " ".join(self.built[n].faults) for n in failing if n in self.built}
        sets = np.array([number for number in failing if number not in self.built], int)
        on_boundary = np.where(found.diagnosis.boundary[sets], found.theta[sets], np.nan)
        masks = found.diagnosis.flat[sets], found.diagnosis.saddle[sets]
        table = np.ascontiguousarray(np.column_stack([found.status[sets], on_boundary, *masks]))
        causes = table.view(f"V{table.itemsize * table.shape[1]}")[:, 0]  # Each row as bytes.
        texts: dict[tuple[Origin, bytes], str] = {}
        keys = zip(self.origins[sets].tolist(), causes.tolist(), strict=True)
        for number, key in zip(sets.tolist(), keys, strict=True):
            if key not in texts:
                texts[key] = " ".join(self.peek(number).faults)
            reasons[number] = texts[key]
        return reasons

    def caution(self, number: int, text: str) -> None:
        """Add to the cautions of one data set, without building it."""
        own = self.built.get(number)
        (self.cautions.setdefault(number, []) if own is None else own.cautions).append(text)

    def all_cautions(self) -> list[str]:
        """Those of every data set, in order."""
        each = self.cautions | {number: own.cautions for number, own in self.built.items()}
        return [text for number in sorted(each) for text in each[number]]

    def searched(self) -> Bool[np.ndarray, " sets"]:
        """Which data sets have a history."""
        chosen = self.spans[:, 1] > self.spans[:, 0]
        chosen[list(self.built)] = [own.history is not None for own in self.built.values()]
        return chosen

    def unstarted(self) -> list[int]:
        """The data sets whose likelihood was not finite at their starting values."""
        return np.flatnonzero(~np.isfinite(self.column("loglik"))).tolist()

    def put(self, sets: Sets, part: "Sequence[Solution] | Solutions") -> None:
        """Take over the estimates of these data sets."""
        part, places = Solutions.of(part), as_slice(np.asarray(sets, int))
        ours, theirs = ((each.outcome, each.origins, each.spans) for each in (self, part))
        for whole, values in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            whole[places] = values
        self.cautions.update({int(sets[place]): texts for place, texts in part.cautions.items()})
        self.built.update({int(sets[place]): estimate for place, estimate in part.built.items()})

    def discard(self, number: int) -> None:
        """Leave one data set as if it had not been fitted."""
        self.built.pop(number, None)
        self.cautions.pop(number, None)
        self.put([number], Solutions.blank(1, self.outcome.theta.shape[1]))


def merged(
    parts: Iterable[tuple[Sets, Sequence[Solution] | Solutions]], sets: int, size: int
) -> Solutions:
    """The estimates of all data sets, from those of groups: each group's members and estimates."""
    whole = Solutions.blank(sets, size)
    for members, part in parts:
        whole.put(members, part)
    return whole


def by_group(
    keys: Sequence[Group], solve: Callable[[Group, list[int]], Iterable[Solution]]
) -> list[Solution]:
    """Call `solve(key, sets)` for each group of data sets that share a key, and merge them."""
    groups: dict[Group, list[int]] = {}
    for number, key in enumerate(keys):
        groups.setdefault(key, []).append(number)
    found: dict[int, Solution] = {}
    for key, sets in groups.items():
        found.update(zip(sets, solve(key, sets), strict=True))
    return [found[number] for number in range(len(keys))]
