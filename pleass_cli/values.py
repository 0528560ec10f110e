"""Turn the text of flags into the arguments of the library."""

from typing import Any

from pleass_cli.options import Fit
from pleass_dask.errors import InputError

_IF_SET = ("censoring", "preset", "traits", "incomplete")


def as_time(text: str) -> float | str:
    """A number, or else what may be a date."""
    try:
        return float(text)
    except ValueError:
        return text


def _range(text: str) -> tuple[float | None, ...]:
    try:
        lowest, highest = (float(end) if end else None for end in text.split(":"))
    except ValueError:
        raise InputError(
            f"--valid-for takes NAME=LOW:HIGH, such as pH=6:8, not {text!r}."
        ) from None
    return lowest, highest


def fit_arguments(flags: Fit, markers: list[str]) -> dict[str, Any]:
    """The arguments of `fit`. A flag that names a marker overrides one that names none."""
    scale: dict[str, str] = {}
    valid = dict.fromkeys(markers, flags.valid) if flags.valid else {}
    for name, _, kind in sorted(text.rpartition("=") for text in flags.scale or []):
        scale |= dict.fromkeys([name] if name else markers, kind)
    ranges = {
        name: _range(ends) for name, _, ends in (t.rpartition("=") for t in flags.valid_for or [])
    }
    plain = {name: value for name, value in vars(flags).items() if name not in ("use", "valid_for")}
    plain = {name: value for name, value in plain.items() if value or name not in _IF_SET}
    return plain | {
        "scale": scale or None,
        "valid": {**valid, **ranges},
        "cv": int(flags.cv) if flags.cv.isdecimal() else flags.cv,
        "domain": flags.domain and tuple(map(as_time, flags.domain)),
        "landmark": flags.landmark and as_time(flags.landmark),
    }
