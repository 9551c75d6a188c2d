"""Signs that a series is not what the caller takes it for. Each check returns a warning's text."""

from collections import defaultdict

import numpy as np

from fracjax._core.faults import Fault, Option, Phrase
from fracjax._data.hints import needs_logarithm
from fracjax._hurst.series import Rows, Standardised, Track
from fracjax._hurst.spectra import Evidence, evidence
from fracjax._hurst.variations import at_lag, second_differences

_ODDS = 3.0
"""The log odds at which a check warns. Lower ones catch more mistakes, and more sound data."""
_MOST_PATHS = 200
"""The paths that a check looks at. More would take longer and seldom change its answer."""

SUMMED_TWICE = (
    "The data look like a path summed once too often: their increments wander like a path "
    "themselves. Pass the differences of the data, or check for a repeated cumulative sum."
)
_USE_FIT = Fault(
    "use_fit", "{fit} estimates H together with the drift", fit=Phrase("fracjax.fit", "fracjax fit")
)


def mixup(paths: list[Rows]) -> str | None:
    """The warning for supposed paths of which every column looks like increments, or like sums."""
    if _all_noise(_compare(paths)):
        return Fault(
            "looks_like_increments",
            "The data look like increments (such as returns), not a path: each value is nearly "
            "unrelated to the level before it. If so, {advice} their cumulative sum. A path that "
            "reverts to its mean within one step looks the same.",
            advice=Phrase("pass", "run fracjax hurst --increments, or fit"),
        )
    return summed_twice(paths)


def summed_twice(paths: list[Rows]) -> str | None:
    """The warning for supposed paths whose increments look like a path in every column.

    A strong drift also makes increments wander, so they count only if fBm describes them well.
    """
    steps = _compare_steps(paths)
    if steps and all(e and e.motion > max(e.noise + _ODDS, -e.bands) for e in steps):
        return SUMMED_TWICE
    return None


def diagnose(paths: list[Rows], series: Standardised, hurst: float, efficient: bool) -> str | None:
    """The most telling reason, if any, to doubt the estimate `hurst` of `series`.

    An `efficient` estimate, from a likelihood, should also agree with that from the first lag.
    """
    if series.is_path:
        levels = _compare(paths)
        # Unlike `mixup`, this need not rule out mean reversion, which spoils the estimate too.
        if all(e and e.noise > max(e.motion + _ODDS, e.reverting - 1) for e in levels):
            return Fault(
                "looks_like_increments",
                "The data look like increments (such as returns), not a path. If so, pass "
                "{increments}. If they are a path under strong mean reversion, {use_fit}.",
                increments=Option("kind", "increments"),
                use_fit=_USE_FIT,
            )
        if hint := needs_logarithm(_end_to_end(paths)):
            return hint
        if all(e and e.motion > e.noise + _ODDS for e in _compare_steps(paths)):
            template = SUMMED_TWICE + " If the cause is a changing trend, {use_fit}."
            return Fault("summed_twice", template, use_fit=_USE_FIT)
    else:
        if _all_paths(_compare(paths)):
            return Fault(
                "looks_like_path",
                "The data look like a path (such as prices or positions), not increments. "
                "If so, {advice}.",
                advice=Phrase("pass kind='path'", "leave out --increments"),
            )
        sums = defaultdict(list)
        for track, column in zip(series.tracks, series.columns, strict=True):
            sums[column].append(np.nancumsum(track))
        levels = [evidence(tracks[:_MOST_PATHS]) for tracks in sums.values()]
    if unequal := _unequal_scales(series):
        return unequal
    if any(e and e.reverting - e.motion > _ODDS + np.log(len(levels)) for e in levels):
        return Fault(
            "lag_dependence",
            "H changes with the lag: it falls at long lags, as under mean reversion, so this "
            "estimate is too low. {use_fit}; try {model}.",
            use_fit=_USE_FIT,
            model=Phrase("fracjax.models.ou()", "--model ou"),
        )
    return _lag_dependence(series, hurst, efficient) or _boundary(hurst)


def _lag_dependence(series: Standardised, hurst: float, efficient: bool) -> str | None:
    if (first := at_lag(series, 1, hurst)) is None:
        return None
    others = {f"at {lag} rows": at_lag(series, lag, hurst) for lag in (4, 16, 64)}
    others["over all lags"] = (hurst, 0.0) if efficient else None
    for where, other in others.items():
        if other and abs(other[0] - first[0]) > max(0.1, 3.5 * np.hypot(first[1], other[1])):
            advice = (
                "Mean reversion or smoothing does this. {use_fit}."
                if other[0] < first[0]
                else "Measurement noise or a changing trend does this. {use_fit}, and with "
                "{noise} the noise."
            )
            return Fault(
                "lag_dependence",
                f"H changes with the lag: about {first[0]:.2f} at 1 row and {other[0]:.2f} "
                f"{where}, so no single value describes the data. {advice}",
                use_fit=_USE_FIT,
                noise=Option("measurement_noise", True),
            )
    return None


def _boundary(hurst: float) -> str | None:
    if 0.01 < hurst < 0.99:
        return None
    cause = "increments taken for a path" if hurst < 0.5 else "a path taken for increments"
    return Fault(
        "boundary",
        f"The estimate H = {hurst:.3f} is on the boundary of (0, 1), where neither it nor its "
        f"standard error can be trusted. The usual causes are too few points and {cause}: "
        "check {kind}.",
        kind=Option("kind"),
    )


def _unequal_scales(series: Standardised) -> str | None:
    """Tracks differ in scale if the mean squares of their two halves go together."""
    if len(series.tracks) == len(set(series.columns)):
        return None
    ends = np.cumsum([len(track) + (not series.is_path) for track in series.tracks])
    halves = []
    for part in np.split(second_differences(series, 1) ** 2, ends[:-1]):
        seen = part[~np.isnan(part)]
        if (half := len(seen) // 2) >= 2:
            halves.append((half, seen[: half - 1].mean(), seen[half:].mean()))
    if len(halves) < 2:
        return None
    size, early, late = np.array(halves).T
    if not (size @ early) * (size @ late) > 0:
        return None
    ratio = size.sum() * (size @ (early * late)) / ((size @ early) * (size @ late))
    if ratio < 1.5 + 16 * np.sqrt(len(size)) / size.sum():
        return None
    return (
        "The paths differ in scale, but are pooled as if they shared one. The largest dominate, "
        f"and the standard error is too small by a factor of about {np.sqrt(ratio):.1f}. "
        "Bring the paths to one scale, or estimate each alone."
    )


def _end_to_end(paths: list[Rows]) -> Rows:
    """All paths in one array, with a row of NaN after each."""
    paths = [path for path in paths if len(path)]
    gap = np.full((1, paths[0].shape[1]), np.nan)
    return np.concatenate([part for path in paths for part in (path, gap)])


def _compare(paths: list[Rows]) -> list[Evidence | None]:
    """The evidence for each column. Dropping NaN blurs a spectrum too little to matter here."""
    paths = [path for path in paths[:_MOST_PATHS] if len(path)]
    width = paths[0].shape[1] if paths else 0
    return [evidence([_observed(path[:, j]) for path in paths]) for j in range(width)]


def _compare_steps(paths: list[Rows]) -> list[Evidence | None]:
    return _compare([np.diff(path, axis=0) for path in paths[:_MOST_PATHS]])


def _observed(track: Track) -> Track:
    return track[~np.isnan(track)]


def _all_noise(columns: list[Evidence | None]) -> bool:
    return bool(columns) and all(e is not None and e.path_odds < -_ODDS for e in columns)


def _all_paths(columns: list[Evidence | None]) -> bool:
    return bool(columns) and all(e is not None and e.path_odds > _ODDS for e in columns)
