"""How a cohort differs from the one that a model was fitted to."""

import numpy as np

from pleass_dask.core.entries import Stored
from pleass_dask.core.statistic import Keyed
from pleass_dask.design import Design
from pleass_dask.report.layout import Table, number

# The standard deviation of a normal variable, over its mean distance from the centre.
_DEVIATION = np.sqrt(np.pi / 2)
_SAME_SIZE = 0.01


def looks_like_training(stored: Stored, n_subjects: int, profile: Keyed) -> bool:
    """A model keeps no ids, so the numbers of subjects and of results must tell."""
    found, then = [n_subjects, profile["n_used"]], [stored["n_subjects"], stored["n_visits"]]
    return bool(found[1] == then[1] or np.allclose(found, then, rtol=_SAME_SIZE))


def _percent(share: float) -> str:
    return "-" if np.isnan(share) else f"{share:.0%}"


def _signed(shift: float) -> str:
    return f"{shift:+.2f}".replace("-0.00", "+0.00") if np.isfinite(shift) else "-"


def markers(design: Design, stored: Stored, profile: Keyed) -> Table:
    """Each marker's share measured, level and spread, with the most changed first."""
    typical, count = np.atleast_1d(stored["typical_residual"]), profile["looked_at"]
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = profile["residuals"] / count / (_DEVIATION * typical)
        spread = profile["distances"] / count / typical
    now = profile["measured"] / profile["weight"]
    then = np.atleast_1d(stored["share_measured"])
    change = np.nan_to_num(np.abs(shift), posinf=0) + 2 * np.nan_to_num(np.abs(now - then))
    rows = [
        [
            design.names[k],
            *map(_percent, (then[k], now[k])),
            _signed(shift[k]),
            f"{spread[k]:.2f}" if np.isfinite(spread[k]) else "-",
        ]
        for k in np.argsort(-change, kind="stable")
    ]
    note = (
        "The shift is how far the results lie above the training cohort's mean curve, in its "
        "standard deviations. The spread is their distance from that curve, where 1 is as in "
        "training. Both allow for the covariates, and in a large cohort come from a sample."
    )
    header = "marker", "measured in training", "measured here", "shift", "spread"
    return Table("Markers", header, rows, note)


def covariates(design: Design, stored: Stored, profile: Keyed) -> Table:
    """Each covariate's mean, then and now."""
    shift = profile["scalars"] / profile["weight"]
    here = np.sqrt(np.maximum(profile["squares"] / profile["weight"] - shift**2, 0))
    # The paper's model keeps no spreads of its covariates, so this cohort's stand in.
    scales, means = stored.get("covariate_scales", here), stored["covariate_means"]
    rows = [
        [
            label,
            number(mean),
            number(round(mean + gap, 12)),
            _signed(gap / scale if scale else np.nan),
        ]
        for label, mean, gap, scale in zip(
            design.covariate_labels, means, shift, scales, strict=False
        )
    ]
    header = "covariate", "mean in training", "mean here", "shift"
    note = "A level's mean is its share. The shift is in standard deviations."
    return Table("Covariates", header, rows, note)


def sizes(design: Design, stored: Stored, n_subjects: int, profile: Keyed) -> Table:
    """The number of subjects, and how densely they were measured."""
    noun = "subject" if design.lookback is None else "window"
    used, outside, then = profile["n_used"], profile["n_outside"], stored["n_subjects"]
    shares = stored["share_outside"], outside / max(used + outside, 1)
    rows = [
        [f"{noun}s", f"{then:,}", f"{n_subjects:,}"],
        [f"results per {noun}", number(stored["n_visits"] / then), number(used / n_subjects)],
        ["results outside the model's times", *(f"{share:.1%}" for share in shares)],
    ]
    return Table("", ("", "in training", "here"), rows)
