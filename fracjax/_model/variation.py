"""Models whose parameters differ between paths, or between the segments of a path.

Both kinds are built on the equation of one path, with parameters θ. A unit, which is a path or a
segment, belongs to one of K regimes. In regime k its parameters are

    θ[name] = params[name][k]                           for a name in `by_regime`,
    θ[name] = g(g⁻¹(median) + params[name_spread] · z)   for a name that is drawn at random,

where z is standard normal and g maps the real line onto the parameter's range. The median is
params[name]. A name in both lists has a median and a spread for each regime.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Array, Float

from fracjax._core.errors import InputError, check_count, unknown
from fracjax._core.lifetimes import OwnedCache
from fracjax._model.constraints import Constraint
from fracjax._model.derived import Derived
from fracjax._model.equation import Equation, Field, Params, Variation
from fracjax._model.model import Model, equation_of

STARTING_SPREAD = 0.3
"""A spread's declared value. A fit takes its own start from the data."""


@dataclass(frozen=True)
class PathVariation(Variation):
    """Each path has one regime for its whole length, drawn with the chances `"fraction"`."""

    unit = "path"

    @property
    def regime_constraints(self) -> dict[str, Constraint]:
        equal = np.full(self.regimes, 1 / self.regimes)
        return {"fraction": Constraint(equal, 0.0, 1.0, simplex=True)}

    @property
    def arguments(self) -> tuple[object, ...]:
        return False, self.regimes, self.by_regime, self.random


@dataclass(frozen=True)
class SegmentVariation(Variation):
    """The regime of a path is a Markov chain, with the rates `"switch_rate"`."""

    unit = "segment"

    @property
    def regime_constraints(self) -> dict[str, Constraint]:
        diagonal = np.eye(self.regimes, dtype=bool)
        return {"switch_rate": Constraint(np.where(diagonal, 0.0, 1.0), 0.0, np.inf, held=diagonal)}

    @property
    def arguments(self) -> tuple[object, ...]:
        return True, self.regimes, self.by_regime, self.random


class VaryingModel(Model):
    """What `population` and `switching` return: a model with parameters that differ by unit."""

    def __init__(self, base: Model, variation: Variation) -> None:
        self._base, self._variation = base, variation
        constraints = _constraints(variation)
        self._given = (base.drift, base.diffusion, constraints, base.observe)
        single, switches = variation.base, isinstance(variation, SegmentVariation)
        self._maker = "switching" if switches else "population"
        # Code that knows nothing of regimes sees the functions of the first.
        self._equation = replace(
            single,
            drift=partial(_in_first_regime, variation, single.drift),
            diffusion=partial(_in_first_regime, variation, single.diffusion),
            observe=partial(_in_first_regime, variation, single.observe),
            constraints=constraints,
            model=lambda: self,
            guess=None,
            derived=_with_dwell(single.derived) if switches else single.derived,
            declared_variation=variation,
        )

    def __repr__(self) -> str:
        variation = self._variation
        return (
            f"{self._maker}({self._base!r}, regimes={variation.regimes}, "
            f"by_regime={list(variation.by_regime)}, by_{variation.unit}={list(variation.random)})"
        )

    def __reduce__(self) -> tuple[object, ...]:
        return varying, (self._base, *self._variation.arguments)


def population(
    model: Model, *, regimes: int = 1, by_regime: Iterable[str] = (), by_path: Iterable[str] = ()
) -> Model:
    """A model of paths that differ from one another: a mixture, random effects, or both.

    Each path belongs to one regime for its whole length. The likelihood is conditional on the
    paths' lengths and times.

    Args:
        model: The model of one path.
        regimes: The number of kinds of path. With more than one, the parameter `"fraction"`, of
            shape `(regimes,)`, is the chance that a path belongs to each.
        by_regime: The parameters that differ between regimes. Each gains a leading axis of length
            `regimes`. A fit sorts the regimes by the first of them.
        by_path: The parameters of which each path draws its own value. It is normal on the
            unconstrained scale, which is the logarithm for `positive` and the logit for `between`
            and H. The name itself is the median, and the name with `"_spread"` is the standard
            deviation on that scale, of the same shape.

    Returns:
        A model, which `fit`, `loglik` and `simulate` take like any other.

    Example:
        >>> import fracjax as fj
        >>> model = fj.population(fj.models.fbm(dim=2), regimes=2, by_regime=["sigma"])
        >>> list(model.params)
        ['velocity', 'sigma', 'fraction', 'hurst']
    """
    return varying(model, False, regimes, by_regime, by_path)


def switching(
    model: Model, *, regimes: int = 2, by_regime: Iterable[str] = (), by_segment: Iterable[str] = ()
) -> Model:
    """A model of paths that change regime as they go.

    Each step between two rows has one regime. The regimes form a Markov chain with the transition
    matrix exp(Q dt), started from its stationary law. A segment is a longest run of one regime. It
    starts where the last one ended, with noise that is independent of the past.

    Args:
        model: The linear model of one segment.
        regimes: The number of regimes. The parameter `"switch_rate"`, of shape
            `(regimes, regimes)`, holds the rates from row to column, with 0 on the diagonal.
        by_regime: The parameters that differ between regimes, as for `population`.
        by_segment: The parameters of which each segment draws its own value, as `by_path` does
            for `population`.

    Returns:
        A model, which `fit`, `loglik` and `simulate` take like any other.

    Example:
        >>> import fracjax as fj
        >>> model = fj.switching(fj.models.fbm(), by_regime=["sigma", "hurst"])
        >>> list(model.params)
        ['velocity', 'sigma', 'switch_rate', 'hurst']
    """
    return varying(model, True, regimes, by_regime, by_segment)


def varying(
    model: Model, switches: bool, regimes: int, by_regime: Iterable[str], random: Iterable[str]
) -> Model:
    """The checked model of either kind."""
    base = equation_of(model)
    if not base.variation.is_pooled:
        raise InputError(
            "This model's parameters already vary. Give population or switching the model of one "
            "path, with all that varies in the one call."
        )
    kind = SegmentVariation if switches else PathVariation
    regimes = check_count("regimes", regimes, 2 if switches else 1)
    by_regime, random = (
        _names("by_regime", by_regime, base),
        _names(f"by_{kind.unit}", random, base),
    )
    if regimes > 1 and not by_regime:
        raise InputError(
            f"Nothing tells the {regimes} regimes apart. Name the parameters that differ between "
            "them, such as by_regime=['sigma']."
        )
    return _MODELS[kind(base, regimes, by_regime, random)]


_MODELS = OwnedCache[Variation, Model](lambda own: VaryingModel(own.base.model(), own))
"""Equal calls give one model, so that nothing is compiled twice."""


def _names(option: str, given: Iterable[str], base: Equation) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for name in names:
        if name == "noise" and name not in base.constraints:
            raise InputError(
                f"The measurement noise is the instrument's, and cannot be in {option}. If it is "
                "known to differ between rows, give it as errors=."
            )
        if not isinstance(name, str) or name not in base.constraints:
            raise unknown(f"parameter in {option}:", name, base.constraints)
    return tuple(dict.fromkeys(names))


def _constraints(variation: Variation) -> dict[str, Constraint]:
    """The parameters of the whole, with `"hurst"` last as in every model."""
    count, own = variation.regimes, dict(variation.base.constraints)
    for name in variation.by_regime:
        own[name] = replace(own[name], start=np.stack([own[name].start] * count))
    added = {
        variation.spread_of(name): Constraint(
            np.full(own[name].start.shape, STARTING_SPREAD), 0.0, np.inf
        )
        for name in variation.random
    }
    if count > 1:
        added |= variation.regime_constraints
    if taken := [name for name in added if name in own or name in variation.base.covariates]:
        raise InputError(f"The name {taken[0]!r} is needed for the regimes. Rename the model's.")
    hurst = own.pop("hurst")
    return own | added | {"hurst": hurst}


def _with_dwell(derived: Derived | None) -> Derived:
    """The base model's quantities, and each regime's mean dwell time."""

    def quantities(params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        own = derived.function(params) if derived else {}
        return own | {"dwell": 1 / params["switch_rate"].sum(axis=1)}

    meaning = "A regime's dwell is the mean time that it lasts."
    return Derived(quantities, f"{derived.meaning} {meaning}" if derived else meaning)


def _in_first_regime(
    variation: Variation,
    function: Field,
    t: Float[Array, ""],
    y: Float[Array, " m"],
    params: Params,
) -> Array:
    return function(t, y, variation.medians(params, 0))
