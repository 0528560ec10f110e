"""The variables, names and times of a model, and their stored form."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from pleass_dask.cohort.clock import Clock
from pleass_dask.core.fences import Fences
from pleass_dask.core.parts import BASELINE, Part
from pleass_dask.core.scales import Scale
from pleass_dask.design.follow_up import FollowUp
from pleass_dask.design.membership import Membership
from pleass_dask.design.training_range import TrainingRange
from pleass_dask.design.variables import Marker, Scalar, Status
from pleass_dask.kernels.jit import Array
from pleass_dask.text import with_unit


@dataclass(frozen=True)
class Specification:
    """The variables, names and times of a model."""

    subject: str
    time: str
    value: str
    """The first marker, or "" if there is none."""
    covariates: tuple[Scalar, ...]
    response: Scalar | None
    clock: Clock
    domain: tuple[float, float]
    grid_size: int
    units: dict[str, str]
    """The unit of each variable that had the attribute `units`."""
    markers: tuple[Marker, ...] = ()
    several: bool = False
    """Whether results have a dimension `marker`."""
    status: Status | None = None
    landmark: float | None = None
    grace: tuple[float, float] = (0.0, 0.0)
    """How far before and after the domain a visit is still used, as if it were at that end."""
    nodes: tuple[float, ...] = ()
    """The grid, unless it is equally spaced."""
    counts: tuple[str, ...] = ()
    """The kinds of `core.count_columns` that follow the covariates, in a model of one curve."""
    keys: tuple[str, ...] = ()
    """The columns of ids, if there were several."""
    long: tuple[str, ...] = ()
    """The columns of values and of markers, if the table had a row per result."""
    follow_up: FollowUp = field(default_factory=FollowUp)
    membership: Membership = field(default_factory=Membership)
    lookback: float | None = None
    """If the model was fitted to windows, how far back from its landmark time each reaches."""
    horizon: float | None = None
    """How long after the landmark time the windows' follow-up was censored."""
    moment_clock: Clock | None = None
    """The clock of the cohort that the windows were cut from."""
    marker_keys: tuple[str, ...] = ()
    """This, `words` and `codes_only` say how the table was read, as in `schema.Roles`."""
    words: str | None = None
    codes_only: bool = False
    target: str | None = None
    """The marker whose curve is the response, if one is."""
    n_codes: int = 0
    """The number of codes. Their names, which may be a million, are stored beside the design."""
    has_old_rules: bool = False
    """Whether the model is of formats 1 to 3, which read a cohort as they always have."""
    gap: float = 0.0
    """The windows left out the results of this last stretch before their landmark times."""
    known_at: str | None = None
    """This and `last_seen` say how the table was read, as in `schema.Roles`."""
    last_seen: str | None = None
    stalest: float | None = None
    """For windows, the greatest `staleness` in the sample."""
    unused: tuple[str, ...] | None = None
    """The markers that training had and the model does not use, unless they were too many."""
    stays_in_range: bool = False
    """Whether a value past the range of training is scored as the nearest end of that range."""

    @property
    def exposure(self) -> str | None:
        """For a count, the variable that its rate is multiplied by."""
        return self.follow_up.exposure

    @property
    def static(self) -> tuple[str, ...]:
        """The markers that have no time."""
        return tuple(marker.name for marker in self.markers if marker.is_static)

    @property
    def events(self) -> tuple[str, ...]:
        """The markers that have no values."""
        return tuple(marker.name for marker in self.markers if marker.is_event)

    @property
    def names(self) -> tuple[str, ...]:
        """The markers' names."""
        return tuple(marker.name for marker in self.markers)

    @property
    def covariate_labels(self) -> list[str]:
        """The names of the covariates' columns."""
        return [label for covariate in self.covariates for label in covariate.labels]

    @property
    def given_labels(self) -> list[str]:
        """The names of the covariates' columns, and then those of the visit counts."""
        return [*self.covariate_labels, *(f"{self.value}: {kind}" for kind in self.counts)]

    @property
    def given_parts(self) -> list[Part]:
        """The part of `explain` that the constant and each of `given_labels` counts towards."""
        covariates = [
            Part.of_covariate(covariate.name)
            for covariate in self.covariates
            for _ in covariate.labels
        ]
        return [BASELINE, *covariates, *[Part.of_marker(self.value, "visits")] * len(self.counts)]

    @property
    def outcomes(self) -> tuple[Scalar, ...]:
        """The response and the status, as far as there are any."""
        return tuple(scalar for scalar in (self.response, self.status) if scalar)

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """The names of the response and the status, as far as there are any."""
        return tuple(scalar.name for scalar in self.outcomes)

    @property
    def time_label(self) -> str:
        """The time's name with its unit."""
        return with_unit(self.time, self.clock.describe())

    @property
    def grid(self) -> Array:
        """The times at which results are held."""
        return np.array(self.nodes) if self.nodes else np.linspace(*self.domain, self.grid_size)

    @property
    def reach(self) -> tuple[float, float]:
        """The first and last time that is used."""
        before, after = np.maximum(self.grace, slack(self.domain)).tolist()
        return self.domain[0] - before, self.domain[1] + after

    def positions(self, time: Array) -> Array:
        """Times in grid steps, short of the last node so that each has a node after it."""
        (first, last), steps = self.domain, self.grid_size - 1
        found: Array
        if self.nodes:
            found = np.interp(time, self.nodes, np.arange(steps + 1.0))
        else:
            found = (time - first) * (steps / (last - first))
        return found.clip(0, steps * (1 - 2.0**-52), out=found)

    def to_json(self) -> str:
        """The design as it is stored with a model."""
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        """The inverse of `to_json`. Format 1 has none of the fields that have defaults."""
        found = json.loads(text, object_hook=_with_tuples)
        markers = found.get("markers", [{"name": found["value"]}])
        found |= {
            "has_old_rules": found.get("has_old_rules", True),
            "covariates": tuple(_variable(Scalar, fields) for fields in found["covariates"]),
            "markers": tuple(_variable(Marker, fields) for fields in markers),
            "response": _variable(Scalar, found["response"]),
            "status": _variable(Status, found.get("status")),
            "clock": Clock(**found["clock"]),
            "moment_clock": found.get("moment_clock") and Clock(**found["moment_clock"]),
            "follow_up": FollowUp(**found.get("follow_up", {})),
            "membership": Membership(**found.get("membership", {})),
        }
        return cls(**found)


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()
    }


def _variable(kind: type[Any], fields: dict[str, Any] | None) -> Any:
    parts: dict[str, Any] = {"fences": Fences, "scale": Scale, "seen": TrainingRange}
    return fields and kind(**{k: parts[k](**v) if k in parts else v for k, v in fields.items()})


def slack(domain: tuple[float, float]) -> float:
    """How far past an end of the domain a time may lie through rounding alone."""
    return 1e-9 * (domain[1] - domain[0]) if np.isfinite(domain).all() else 0.0
