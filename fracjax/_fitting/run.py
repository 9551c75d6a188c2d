"""The driver's loop in Python: the objective's programs and the driver's step, in turn.

Each is compiled apart. The step knows nothing of the model, and neither do most of an objective's
programs, so a new model compiles little. Between two steps the loop reports progress, and can be
interrupted.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from fracjax._core.arrays import choose
from fracjax._core.compile import Program, program
from fracjax._core.devices import device_count
from fracjax._core.workload import Workload
from fracjax._data.observations import resized
from fracjax._fitting import driver
from fracjax._fitting.controls import Controls, make_controls
from fracjax._fitting.driver import Carry, State
from fracjax._fitting.launch import mapped
from fracjax._fitting.objective import Data, Evaluation, Objective
from fracjax._fitting.optimizers import Custom
from fracjax._fitting.problem import Live, Problem, take
from fracjax._fitting.scoring import Search
from fracjax._fitting.status import OUT_OF_TIME
from fracjax._model.equation import Params

Thetas = Float[np.ndarray, "sets p"]

FEWEST_SLOTS = 4
"""θ is padded to this length, so that small models share their programs whatever is fixed."""

CHUNK = 16
"""The most iterations before the unfinished data sets are regrouped and progress is reported."""


class Record(NamedTuple):
    """The accepted iterations of a search."""

    theta: Float[np.ndarray, "iterations p"]
    value: Float[np.ndarray, " iterations"]
    gradient: Float[np.ndarray, "iterations p"]
    health: Float[np.ndarray, " iterations"]


class Histories(NamedTuple):
    """θ at each accepted iteration with the objective in the last column, for all data sets."""

    table: Float[np.ndarray, "entries p+1"]
    spans: Int[np.ndarray, "sets 2"]
    """Where each data set's entries start and end."""

    @classmethod
    def of_winners(
        cls,
        table: Float[np.ndarray, "entries p+1"],
        sets: Int[np.ndarray, " entries"],
        second: Bool[np.ndarray, " entries"],
        second_won: Bool[np.ndarray, " sets"],
    ) -> "Histories":
        """From entries in the order of time, each of one data set's first or `second` search."""
        kept = np.flatnonzero(second == second_won[sets])
        kept = kept[np.argsort(sets[kept], kind="stable")]
        counts = np.bincount(sets[kept], minlength=len(second_won))
        ends = np.cumsum(counts)
        return cls(table[kept].astype(np.float64, copy=False), np.stack([ends - counts, ends], 1))

    def each(self) -> list[Float[np.ndarray, "iterations p+1"]]:
        """An array for each data set."""
        return [self.table[start:end] for start, end in self.spans]


class Run:
    """The maximisations of all data sets of a problem, from `theta`.

    With `custom` the problem's optimizer takes the steps. A `key` or a `box` replaces the
    problem's, and `controls` are the other arguments of `make_controls`.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        theta: Thetas,
        latent: PyTree = None,
        custom: bool = False,
        key: PRNGKeyArray | None = None,
        box: Float[np.ndarray, "*sets 2 p"] | None = None,
        **controls: PyTree,
    ) -> None:
        self.problem, self.objective, (sets, self.size) = problem, objective, theta.shape
        self.custom, slots, optimizer = None, max(self.size, FEWEST_SLOTS), None
        if custom and problem.optimizer is not None:
            self.custom, slots = Custom(problem.optimizer, objective, problem.layout), self.size
            optimizer = jax.tree.map(
                lambda leaf: np.repeat(np.asarray(leaf)[None], sets, 0), self.custom.init()
            )
        self.controls = make_controls(
            problem.layout,
            slots,
            key=np.asarray(jax.random.key_data(problem.key if key is None else key)),
            box=problem.box if box is None else box,
            count=problem.observations.count,
            **controls,
        )
        latent = starting_latent(problem, objective, latent)
        self._carry = Carry(
            state=driver.init(resized(theta, slots, 1, 0.0), self.controls, optimizer),
            latent=jax.tree.map(np.array, latent),
            other_latent=jax.tree.map(np.array, latent) if "restarts" in controls else None,
        )
        self._stopped = np.zeros(sets, bool)
        self._entries: list[tuple[np.ndarray, ...]] = []

    @property
    def whole_state(self) -> State:
        """The driver's state of every data set, without the padding of θ."""
        state, size = self._carry.state, self.size
        return state._replace(
            search=_unpadded(state.search, size),
            other=_unpadded(state.other, size),
            observed=state.observed[:, :size, :size],
        )

    @property
    def state(self) -> Search:
        """The search of every data set, without the padding of θ and with its latent."""
        search = _unpadded(self._carry.state.search, self.size)
        return search._replace(at=search.at._replace(latent=self._carry.latent))

    @property
    def running(self) -> Bool[np.ndarray, " sets"]:
        """The data sets that need more evaluations."""
        return np.asarray(self._carry.state.phase != driver.DONE) & ~self._stopped

    def stop(self, sets: Bool[np.ndarray, " sets"] | int, status: int) -> None:
        """End the searches of these data sets with this status."""
        self._stopped[sets] = True
        np.asarray(self._carry.state.search.status)[sets] = status

    def finish(self, stage: str = "") -> None:
        """Advance every data set to its end."""
        while (which := self.running).any():
            # Regrouping keeps the data sets of a block from waiting long for its slowest.
            self.advance(which, CHUNK if which.sum() <= self.problem.width else CHUNK // 2, stage)

    def advance(
        self,
        which: Bool[np.ndarray, " sets"],
        budget: Int[np.ndarray, " sets"] | int,
        stage: str = "",
        known: Evaluation | None = None,
    ) -> None:
        """Take `budget` steps, `CHUNK` at most, for the chosen data sets.

        The objective at the candidates may be `known` already, for a single step.
        """
        problem, most = self.problem, 0
        left = np.minimum(np.broadcast_to(budget, which.shape), CHUNK)
        for sets, live in problem.blocks(np.flatnonzero(which)):
            series, fixed, controls = take((problem.series, problem.fixed, self.controls), sets)
            series, carry = resident(problem, series), take(self._carry, sets)
            for turn in range(left[sets].max()):
                going = live & (turn < left[sets]) & (np.asarray(carry.state.phase) != driver.DONE)
                if not going.any() or (self._has_begun(carry.state) and problem.deadline.passed()):
                    break
                if known is None:
                    point = driver.point_of(carry.state, controls, fixed)
                    new = self.objective.evaluate(
                        partial(problem.call, going), problem.layout, point, series, carry.latent
                    )
                else:
                    new = take(_padded(known, controls.reach.shape[1]), sets)
                data = Data(series, fixed, carry.latent) if self.custom else None
                carry, most = (
                    self._step(sets, going, controls, carry, new, data),
                    max(most, turn + 1),
                )
            for whole, part in zip(*map(jax.tree.leaves, (self._carry, carry)), strict=True):
                whole[sets[live]] = np.asarray(part)[live]
        if problem.deadline.interrupted:
            self.stop(which & self.running, OUT_OF_TIME)
        if stage:
            problem.report(stage, most)

    def compile_ahead(self) -> None:
        """Begin to compile the programs of the first step side by side."""
        problem = self.problem
        sets, live = next(problem.blocks(np.arange(len(problem))))
        series, fixed, controls = take((problem.series, problem.fixed, self.controls), sets)
        state, latent, _ = take(self._carry, sets)
        call, point = partial(problem.compile_ahead, live), driver.point_of(state, controls, fixed)
        new = self.objective.evaluate(call, problem.layout, point, series, latent)
        data = Data(series, fixed, latent) if self.custom else None
        inputs = live, controls, state, new._replace(latent=None), data
        self._step_program().compile_ahead(_step, self.custom, live, inputs, bool(self.custom))

    def record(self, number: int) -> Record:
        """One data set's accepted iterations."""
        sets, _, record = self._joined()
        return Record(*(field[sets == number] for field in record))

    def histories(self) -> Histories:
        """Those of the searches that won."""
        sets, second, record = self._joined()
        table = np.column_stack([record.theta, record.value])
        return Histories.of_winners(table, sets, second, np.asarray(self._carry.state.second_won))

    def _step(
        self,
        sets: Int[np.ndarray, " width"],
        going: Live,
        controls: Controls,
        carry: Carry,
        new: Evaluation,
        data: Data | None,
    ) -> Carry:
        before, inputs = (
            carry.state,
            (going, controls, carry.state, new._replace(latent=None), data),
        )
        state, event = self._step_program()(
            _step, self.custom, np.ones_like(going), inputs, bool(self.custom)
        )
        accepted, swapped = map(np.asarray, event)
        if accepted.any():
            fields = before.phase, before.search.candidate, new.value, new.gradient, new.health
            self._entries.append((sets[accepted], *(np.asarray(each)[accepted] for each in fields)))
        latent, other = _either(accepted, new.latent, carry.latent), carry.other_latent
        return Carry(state, *_either(swapped, (other, latent), (latent, other)))

    def _step_program(self) -> Program:
        is_small = self.problem.width == 1 and self.size <= 16
        workload = Workload.TINY_LOOP if is_small else Workload.LIGHT_LOOP
        return program(mapped, 0, 1, 4, workload=workload)

    @staticmethod
    def _has_begun(state: State) -> bool:
        """Whether there is a best point so far, which a search needs before it may be stopped."""
        return bool(np.any(np.asarray(state.phase) + np.asarray(state.search.iteration)))

    def _joined(self) -> tuple[np.ndarray, np.ndarray, Record]:
        """The data set of every entry, whether it is of a second search, and the entries."""
        if not self._entries:
            vectors, numbers = np.zeros((0, self.size)), np.zeros(0)
            return numbers.astype(int), numbers > 0, Record(vectors, numbers, vectors, numbers)
        self._entries = [tuple(map(np.concatenate, zip(*self._entries, strict=True)))]
        sets, phase, theta, value, gradient, health = self._entries[0]
        record = Record(theta[:, : self.size], value, gradient[:, : self.size], health)
        return sets, phase == driver.CHALLENGING, record


def starting_latent(problem: Problem, objective: Objective, latent: PyTree = None) -> PyTree:
    """`latent`, or else the objective's first one for each data set."""
    if latent is not None or type(objective).start is Objective.start:
        return latent
    return problem.map(_start, objective, tiny=True)


def resident(problem: Problem, series: PyTree) -> PyTree:
    """A block's data on the device, so that its programs do not each copy them there."""
    return series if problem.width == 1 or device_count() > 1 else jax.device_put(series)


def unpadded(at: Evaluation, size: int) -> Evaluation:
    """The evaluations of many data sets without the padding of θ."""
    return at._replace(gradient=at.gradient[:, :size], information=at.information[:, :size, :size])


def _unpadded(search: Search, size: int) -> Search:
    vectors = {name: getattr(search, name)[:, :size] for name in ("theta", "candidate", "newton")}
    return search._replace(**vectors, at=unpadded(search.at, size))


def _padded(at: Evaluation, slots: int) -> Evaluation:
    information = resized(resized(np.asarray(at.information), slots, 1, 0.0), slots, 2, 0.0)
    gradient = resized(np.asarray(at.gradient), slots, 1, 0.0)
    return at._replace(gradient=gradient, information=information)  # type: ignore[arg-type]


def _start(objective: Objective, series: PyTree, fixed: Params) -> PyTree:
    return objective.start(series)


def _step(
    custom: Custom | None,
    going: Bool[Array, ""],
    controls: Controls,
    state: State,
    new: Evaluation,
    data: Data | None,
) -> tuple[State, driver.Event]:
    """The driver's step, unless the data set has used its budget."""
    idle = state._replace(phase=jnp.where(going, state.phase, driver.DONE))
    moved, event = driver.step(custom, controls, idle, new, data)
    return moved._replace(phase=jnp.where(going, moved.phase, state.phase)), event


def _either(mask: Live, where_true: PyTree, where_false: PyTree) -> PyTree:
    """`choose` for latents on the device. A single data set needs no program for it."""
    if not mask.any() or not jax.tree.leaves(where_false):
        return where_false
    return where_true if mask.all() else program(choose)(mask, where_true, where_false)
