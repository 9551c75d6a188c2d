"""Starting values: the user's `init`, else a guess from the data, else the model's own values.

The increments of fractional Brownian motion have the correlation 2^(2H−1) − 1 at lag one, which
gives the first H. A built-in model guesses its other parameters by moments at that H.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from fracjax._core.arrays import AnyArray, choose
from fracjax._data.statistics import Paths, over_paths
from fracjax._fitting.problem import Problem
from fracjax._model.equation import Equation
from fracjax._model.guesses import Moves
from fracjax._model.layout import Layout

Named = Mapping[str, Float[AnyArray, "sets ..."]]

GUESSED_HURST = 0.1, 0.85
"""The range of a first H. Nearer the ends, the likelihood is too far from quadratic."""

HIDDEN_HURST = 0.25
"""The first H under an observation law, where the steps of the data are not those of the state."""

NOISE_SHARE = 0.3
"""The first measurement noise, as a share of a typical change."""


def starting_points(
    problem: Problem, hurst: Float[np.ndarray, "sets h"] | float | None = None
) -> Float[np.ndarray, "sets p"]:
    """θ for each data set. A given `hurst` replaces the starting values of the H that are free."""
    return starts_at(problem, hurst)[:, 0]


def starts_at(
    problem: Problem, *hursts: Float[np.ndarray, "sets h"] | float | None
) -> Float[np.ndarray, "sets starts p"]:
    """The `starting_points` for each of several values of `hurst`."""
    layout, shape = problem.layout, (len(problem), len(problem.layout.hursts))
    each = [None if hurst is None else np.broadcast_to(hurst, shape) for hurst in hursts]
    static = problem.equation, layout, tuple(map(tuple, problem.box.tolist()))
    return over_paths(_starts_at, static, problem.observations, problem.init, problem.fixed, each)


def _starts_at(
    static: tuple[Equation, Layout, tuple], paths: Paths, init: Named, fixed: Named, hursts: list
) -> Float[np.ndarray, "sets starts p"]:
    equation, layout, box = static
    given = equation, layout, paths.moves, init, fixed, np.array(box)
    return paths.moves.xp.stack([starting_values(*given, hurst) for hurst in hursts], axis=1)


def starting_values(
    equation: Equation,
    layout: Layout,
    moves: Moves,
    init: Named,
    fixed: Named,
    box: Float[AnyArray, "2 p"],
    hurst: Float[AnyArray, "sets h"] | float | None = None,
) -> Float[np.ndarray, "sets p"]:
    """`starting_points` from arrays, which may be traced. `init` is NaN where it gives nothing."""
    xp, sets = moves.xp, len(moves.real)
    values = {
        name: xp.broadcast_to(constraint.start, (sets, *constraint.start.shape))
        for name, constraint in equation.constraints.items()
    }

    def unless_given(name: str, guess: AnyArray) -> AnyArray:
        return xp.where(xp.isnan(init[name]), guess, init[name]) if name in init else guess

    if layout.hurst is None:
        values["hurst"] = fixed["hurst"]
    else:
        first = unless_given("hurst", _first_hurst(equation, moves))
        entry = next(entry for entry in layout.entries if entry.name == "hurst")
        free = first.reshape(sets, -1)[:, np.array(entry.free)]
        free = free if hurst is None else xp.broadcast_to(hurst, free.shape)
        free = xp.clip(free, box[:1, layout.hursts], box[1:, layout.hursts])
        values["hurst"] = entry.filled(free, first).reshape(first.shape)
    with np.errstate(all="ignore"):
        guesses = equation.guess(moves, values["hurst"][:, None, None]) if equation.guess else {}
    for name, guess in guesses.items():
        shaped = xp.reshape(guess, values[name].shape)
        sound = equation.constraints[name].inside(shaped).reshape(sets, -1).all(axis=1)
        values[name] = choose(sound, shaped, values[name])
    for entry in layout.entries:
        if entry.squared:
            squares = moves.mean((moves.after - moves.before) ** 2)[:, 0]
            squares = squares if entry.shape else squares.mean(axis=1)
            values[entry.name] = NOISE_SHARE * xp.sqrt(squares)
    others = {name: unless_given(name, value) for name, value in values.items() if name != "hurst"}
    return layout.pack({**others, "hurst": values["hurst"]})


def _first_hurst(equation: Equation, moves: Moves) -> Float[AnyArray, "sets ..."]:
    """The H that the increments suggest, unless the user's model has chosen one other than 1/2."""
    xp, sets, declared = moves.xp, len(moves.real), equation.constraints["hurst"].start
    if equation.guess is None and (declared != 0.5).any():
        return xp.broadcast_to(declared, (sets, *declared.shape))
    if equation.observation_kind == "law":
        return xp.full((sets, *declared.shape), HIDDEN_HURST)
    correlation = xp.maximum(moves.correlation(prior=10), -0.5)
    hurst = xp.clip(0.5 + 0.5 * xp.log2(1 + correlation), *GUESSED_HURST)
    return xp.broadcast_to(hurst.reshape(sets, *(1,) * declared.ndim), (sets, *declared.shape))
