"""How a table's columns become a cohort."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock, origin_column
from pleass_dask.cohort.schema import as_names
from pleass_dask.errors import InputError, listing, require_choice
from pleass_dask.ingest import columns

IS_VISIT = "\0is visit"
"""An optional column, False on rows that only carry a subject's own variables."""


@dataclass(frozen=True)
class Layout:
    """The roles of the columns, and the options of the constructors."""

    roles: schema.Roles
    response_from: str = "constant"
    time_origin: Any = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        roles = self.roles
        require_choice("response_from", self.response_from, ["constant", "last"])
        if not roles.values:
            raise InputError("Name at least one column as the value.")
        if odd := [name for name in self.columns if not isinstance(name, str)]:
            raise InputError(f"Column names must be text, not {listing(odd)}.")
        if roles.marker and (len(roles.values) > 1 or roles.values[0] in roles.responses):
            raise InputError("With marker=, name one column as the value, and not as a response.")
        if roles.status and not roles.responses:
            raise InputError("status= needs response=, the column with the time of follow-up.")
        own = [*roles.per_visit[1:], *self.stored_roles.responses, *as_names(roles.status)]
        own += roles.covariates
        if taken := [name for name in own if name in schema.RESERVED]:
            raise InputError(f"A cohort uses the name {taken[0]!r} itself. Rename that column.")
        named = [roles.subject, roles.time, *own]
        if twice := [name for name in named if named.count(name) > 1]:
            raise InputError(
                f"The column {twice[0]!r} is given two roles. To predict a measurement's last "
                "value, pass response_from='last' (--response-from last)."
            )

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns of ids."""
        return self.roles.keys or (self.roles.subject,)

    @property
    def follow_up(self) -> str | None:
        """The response that is a time on the visits' clock."""
        return self.roles.responses[0] if self.roles.status else None

    @property
    def times(self) -> tuple[str, ...]:
        """The columns that may hold dates."""
        origin = origin_column(self.time_origin)
        return (self.roles.time, *as_names(origin), *as_names(self.follow_up))

    @property
    def per_subject(self) -> tuple[str, ...]:
        """The columns that a table of subjects may hold."""
        own = dict.fromkeys((*self.roles.per_subject, *self.times[1:]))
        return tuple(name for name in own if name not in (*self.roles.values, *self.keys))

    @property
    def columns(self) -> list[str]:
        """The columns to read."""
        names = *self.keys, self.roles.time, *self.roles.per_visit[1:], *self.per_subject
        return list(dict.fromkeys(names))

    @property
    def stored_roles(self) -> schema.Roles:
        """The roles in the cohort, where a measurement's last value needs a name of its own."""
        own = self.roles.values if self.response_from == "last" else ()
        names = tuple(f"{name}_last" if name in own else name for name in self.roles.responses)
        return replace(self.roles, responses=names)

    @property
    def may_hide_markers(self) -> bool:
        """Whether the table is read as one curve."""
        return self.roles.marker is None and len(self.roles.values) == 1

    @property
    def curve_columns(self) -> tuple[str, str, str]:
        """The last column of ids, the time and the first value."""
        return self.keys[-1], self.roles.time, self.roles.values[0]

    def kinds(self, frame: pd.DataFrame) -> dict[str, str]:
        """For each column of times that is not blank: "M" for dates, "m" durations, "f" numbers."""
        known = {name: frame[name].dropna()[:100] for name in self.times if name in frame}
        kinds = {n: columns.as_times(c).dtype.kind for n, c in known.items() if len(c)}
        return {name: kind if kind in "Mm" else "f" for name, kind in kinds.items()}

    def clock(self, kinds: dict[str, str]) -> Clock:
        """The clock for times of these kinds."""
        time, origin = self.roles.time, origin_column(self.time_origin)
        if time not in kinds:
            return Clock.choose("M" if self.time_origin else "f", self.time_origin, self.time_unit)
        clock = Clock.choose(kinds[time], self.time_origin, self.time_unit)
        dated, ended = kinds[time] == "M", kinds.get(self.follow_up or "")
        if origin in kinds and (kinds[origin] == "M") != dated:
            raise InputError(f"{time!r} and its origin {origin!r} must both be dates, or neither.")
        if ended and ended != "M" and clock.on_calendar and self.time_origin in (None, "calendar"):
            raise InputError(
                f"{time!r} holds dates, but the follow-up {self.follow_up!r} is a length of time. "
                "Say what it counts from, with time_origin=."
            )
        if (ended == "M" and not dated) or (ended == "m" and not clock.unit):
            raise InputError(
                f"The follow-up {self.follow_up!r} holds dates or durations, but {time!r} holds "
                "numbers. Give both in one form."
            )
        return clock

    def shifts_follow_up(self, frame: pd.DataFrame) -> bool:
        """Whether the follow-up is a time like the visits', and not a length from the origin."""
        dated = [columns.as_times(frame[name]).dtype.kind == "M" for name in self.times]
        return bool(dated[0] == dated[-1])
