"""Starting values, and whether the data can carry the parameters at all."""

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Phrase
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations
from fracjax._fitting.problem import Problem
from fracjax._model.guesses import Moves


def unusable(observations: Observations, free: int, dtype: str) -> dict[int, str]:
    """Why a data set cannot carry `free` parameters in this precision, for those that cannot."""
    (before, after, steps, real), count = (moves := observations.moves), observations.count
    changes, width = after - before, before.shape[2]
    with np.errstate(all="ignore"):
        typical = np.sqrt(moves.mean(changes**2))[:, 0]
        level = np.max(abs(after), axis=1, where=real, initial=0.0)
        speeds = changes / steps
        fastest = np.max(speeds, axis=1, where=real, initial=-np.inf)
        spread = fastest - np.min(speeds, axis=1, where=real, initial=np.inf)
        rounding = 8 * np.finfo(float).eps * level / steps.min(axis=1) + 1e-9 * abs(fastest)
    faults: dict[int, str] = {}
    for row in np.flatnonzero(count <= free).tolist():
        faults[row] = (
            f"Too few observations: {count[row]} value(s) after the initial one cannot "
            f"determine {free} parameter(s). Give more data, or fix some parameters."
        )
    for row in np.flatnonzero((typical == 0).any(axis=1)).tolist():
        which = "The series is" if width == 1 else f"Column {typical[row].argmin()} of the data is"
        faults.setdefault(
            row, f"{which} constant, so it says nothing about the noise. Check the column."
        )
    for length in np.unique(observations.length):
        try:
            check_array(
                4 * length * width * (free + 1), "This fit", "Fix some parameters or thin the data"
            )
        except InputError as error:
            faults |= dict.fromkeys(
                np.flatnonzero(observations.length == length).tolist(), str(error)
            )
    blurred = Fault(
        "blurred_by_precision",
        "The data's changes are too small against their level for {dtype}. Subtract a constant "
        "from them{more}.",
        dtype=dtype,
        more=Phrase(", or use float64" * (dtype != "float64"), ""),
    )
    for rows, fault in (
        (
            ~real.any(axis=(1, 2)),
            "No two neighbouring rows are complete, so there is no starting value for the noise.",
        ),
        (
            (real.sum(axis=(1, 2)) > 1) & (spread <= rounding).all(axis=1),
            "The series is a straight line, with no noise. Is it the time column?",
        ),
        ((np.finfo(dtype).eps * level > 0.01 * typical).any(axis=1), blurred),
    ):
        faults = dict.fromkeys(np.flatnonzero(rows).tolist(), fault) | faults
    return faults


def step_correlation(moves: Moves, prior: float = 0.0) -> Float[np.ndarray, " sets"]:
    """The correlation of neighbouring increments. `prior` pairs draw it toward zero."""
    before, after, steps, real = moves
    changes = after - before - steps * moves.total(after - before) / moves.total(steps)
    changes = np.where(real, changes / np.sqrt(steps), 0.0)
    changes /= np.sqrt(np.maximum(moves.mean(changes**2), 1e-300))
    pairs = np.sum(real[:, :-1] & real[:, 1:], axis=(1, 2))
    products = np.einsum("rnm,rnm->r", changes[:, :-1], changes[:, 1:]) / changes.shape[2]
    return products / np.maximum(pairs + prior, 1)


def starting_points(
    problem: Problem, hurst: Float[np.ndarray, "rows h"] | None = None
) -> Float[np.ndarray, "rows p"]:
    """θ for each row: the user's `init`, else a guess from the data, else the model's values.

    A given `hurst` replaces the starting values of the H that are free.
    """
    equation = problem.equation
    layout = problem.layout
    moves = problem.observations.moves
    rows = len(problem)
    values = {
        name: np.broadcast_to(constraint.start, (rows, *constraint.start.shape))
        for name, constraint in equation.constraints.items()
    }

    def given(name: str, otherwise: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(own := problem.init.get(name, np.nan)), otherwise, own)

    if equation.guess is not None or (values["hurst"] == 0.5).all():
        correlation = np.maximum(step_correlation(moves, 10), -0.5)
        rough = np.clip(0.5 + 0.5 * np.log2(1 + correlation), 0.1, 0.85)
        # Under a law, the steps of the data are not those of the state.
        rough = np.full(rows, 0.25) if equation.observation_kind == "law" else rough
        values["hurst"] = (rough + 0 * values["hurst"].T).T
    values["hurst"] = given("hurst", values["hurst"])
    if layout.hurst is None:
        values["hurst"] = problem.fixed["hurst"]
    else:
        own = values["hurst"].reshape(rows, -1).copy()
        free = next(entry.free for entry in layout.entries if entry.name == "hurst")
        own[:, free] = np.clip(
            own[:, free] if hurst is None else hurst, *problem.box[:, layout.hursts]
        )
        values["hurst"] = own.reshape(values["hurst"].shape)
    with np.errstate(all="ignore"):
        guesses = equation.guess(moves, values["hurst"][:, None, None]) if equation.guess else {}
    for name, guess in guesses.items():
        guess = guess.reshape(values[name].shape)
        sound = equation.constraints[name].inside(guess).reshape(rows, -1).all(axis=1)
        values[name] = np.where(sound.reshape(-1, *(1,) * (guess.ndim - 1)), guess, values[name])
    for entry in layout.entries:
        if entry.squared:
            squares = moves.mean((moves.after - moves.before) ** 2)[:, 0]
            values[entry.name] = 0.3 * np.sqrt(squares if entry.shape else squares.mean(axis=1))
    return layout.pack({n: v if n == "hurst" else given(n, v) for n, v in values.items()})
