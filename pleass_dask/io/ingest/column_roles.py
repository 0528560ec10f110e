"""Which column of a table plays which role in a cohort, and whether those roles fit together."""

import re
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import ISO_DATE, Clock, as_timestamp, origin_column
from pleass_dask.cohort.schema import as_names
from pleass_dask.errors import InputError, listing, require_choice
from pleass_dask.io.ingest import columns

IS_VISIT = "\0is visit"
"""An optional column, False on rows that only carry a subject's own variables."""


@dataclass(frozen=True)
class Layout:
    """The roles of a table's columns, with the options of `from_dataframe` that bear on them."""

    roles: schema.Roles
    response_from: str = "constant"
    time_origin: Any = None
    time_unit: str | None = None
    last_seen: Any = None
    """A column, or one time for everyone, which is kept as text."""
    without_hours: tuple[str, ...] = ()
    """The columns whose dates turned out to have no time of day."""
    within_periods: bool = False
    """Whether a row's entry and `last_seen` bound a period, outside which no event counts."""
    static_at_birth: bool = False
    """Whether a code dated at the very time of birth, as MEDS may date a sex, gets no time."""

    def __post_init__(self) -> None:
        roles = self.roles
        if self.last_seen is not None:
            object.__setattr__(self, "last_seen", str(self.last_seen))
        require_choice("response_from", self.response_from, ["constant", "last"])
        require_choice("words", roles.words, ["events", None])
        if not roles.values:
            raise InputError(
                "Name at least one column as the value, or a column of codes as marker=."
            )
        if roles.words and not roles.marker:
            raise InputError("words= needs marker=, the column that names what was measured.")
        if odd := [name for name in self.columns if not isinstance(name, str)]:
            raise InputError(f"Column names must be text, not {listing(odd)}.")
        if roles.marker and (len(roles.values) > 1 or roles.values[0] in roles.responses):
            raise InputError("With marker=, name one column as the value, and not as a response.")
        if roles.status and not roles.responses:
            raise InputError("status= needs response=, the column with the time of follow-up.")
        if self.last_seen and not roles.responses:
            raise InputError("last_seen= needs response=, the column with the time of the event.")
        stored = self.stored_roles
        exclusive = [*roles.per_visit[1:], *stored.responses, *as_names(stored.status)]
        exclusive += [*roles.covariates, *as_names(roles.weight)]
        # These may also be what the subjects or the visits' times are read from.
        shared = [*as_names(self.plain_group), *as_names(roles.entry)]
        if taken := [name for name in exclusive + shared if name in schema.RESERVED]:
            raise InputError(f"A cohort uses the name {taken[0]!r} itself. Rename that column.")
        named = [
            roles.subject,
            roles.time,
            *exclusive,
            *roles.marker_keys,
            *as_names(self.plain_group),
        ]
        named += [name for name in (roles.entry,) if name and name != roles.time]
        others = *roles.responses, *roles.covariates, *roles.per_visit[1:], roles.subject
        if self.last_seen_column in others:
            raise InputError(f"The column {self.last_seen!r} is given two roles.")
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
    def plain_group(self) -> str | None:
        """The group, unless it is the subject or a covariate, and so is read as that."""
        roles = self.roles
        return None if roles.group in (roles.subject, *roles.covariates) else roles.group

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns that name a subject or its group."""
        return (*self.keys, *as_names(self.plain_group))

    @property
    def markers(self) -> tuple[str, ...]:
        """The columns that name what was measured."""
        return self.roles.marker_keys or as_names(self.roles.marker)

    @property
    def values(self) -> tuple[str, ...]:
        """The columns of measurements that the table has."""
        return () if self.roles.codes_only else self.roles.values

    @property
    def follow_up(self) -> str | None:
        """The response that is a time on the visits' clock."""
        return self.roles.responses[0] if self.roles.status or self.last_seen else None

    @property
    def cutoff(self) -> pd.Timestamp | float | None:
        """The one date or number at which everyone was last seen, if `last_seen` is no column."""
        text = str(self.last_seen)
        if re.fullmatch(r"\d+(\.\d*)?", text):
            return float(text)
        if not ISO_DATE.fullmatch(text):
            return None
        try:
            return as_timestamp(text)
        except ValueError:
            raise InputError(f"last_seen={text!r} is not a date like 2020-01-31.") from None

    @property
    def last_seen_column(self) -> str | None:
        """The column of last contacts."""
        return self.last_seen if self.cutoff is None else None

    @property
    def has_intervals(self) -> bool:
        """Whether rows may be in counting-process form, each with a stop time and a status."""
        return bool(self.roles.status) and self.response_from == "last" and not self.last_seen

    @property
    def follow_up_times(self) -> tuple[str, ...]:
        """The columns that say when follow-up ended or began."""
        return tuple(filter(None, (self.follow_up, self.last_seen_column, self.roles.entry)))

    @property
    def times(self) -> tuple[str, ...]:
        """The columns that may hold dates."""
        origin = as_names(origin_column(self.time_origin))
        per_result = self.roles.time, *as_names(self.roles.known_at)
        birth = as_names(self.roles.birth)
        return tuple(dict.fromkeys((*per_result, *origin, *self.follow_up_times, *birth)))

    @property
    def per_subject(self) -> tuple[str, ...]:
        """The columns that a table of subjects may hold."""
        candidates = dict.fromkeys((*self.roles.per_subject, *self.times))
        others = (*self.roles.values, *self.keys, self.roles.time, self.roles.known_at)
        return tuple(name for name in candidates if name not in others)

    @property
    def columns(self) -> list[str]:
        """The columns to read."""
        names = *self.keys, self.roles.time, *self.values, *self.markers, *self.per_subject
        return list(dict.fromkeys((*names, *as_names(self.roles.known_at))))

    @property
    def converted(self) -> list[str]:
        """The columns after conversion, when several ids or markers have been joined into one."""
        roles = self.roles
        names = roles.subject, roles.time, *self.values, *as_names(roles.marker)
        return list(dict.fromkeys((*names, *roles.per_subject, *self.times)))

    @property
    def stored_roles(self) -> schema.Roles:
        """The roles under the names that the cohort stores.

        A response that is a measurement's last value becomes `<value>_last`. A status derived from
        `last_seen` becomes `<response>_status`. A date of birth adds the age to the covariates.
        """
        roles = self.roles
        measured = roles.values if self.response_from == "last" else ()
        names = tuple(f"{name}_last" if name in measured else name for name in roles.responses)
        status = roles.status or (
            roles.derived_status(roles.responses[0]) if self.last_seen else None
        )
        covariates = (schema.AGE, *roles.covariates) if roles.birth else roles.covariates
        return replace(
            roles, responses=names, status=status, covariates=covariates, last_seen=self.last_seen
        )

    @property
    def may_hide_markers(self) -> bool:
        """Whether the table is read as one curve, so it could mix several markers unnoticed."""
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
        """The clock for columns of these `kinds`. Refuses kinds that cannot share one."""
        time, origin = self.roles.time, origin_column(self.time_origin)
        if time not in kinds:  # With no results, the other times tell what the clock is.
            others = {*kinds.values(), "M" if isinstance(self.cutoff, pd.Timestamp) else "f"}
            is_dated = self.time_origin or "M" in others
            kind = "M" if is_dated else "m" if "m" in others else "f"
            return Clock.choose(kind, self.time_origin, self.time_unit)
        clock = Clock.choose(kinds[time], self.time_origin, self.time_unit)
        dated = kinds[time] == "M"
        if (known_at := self.roles.known_at) in kinds and (kinds[known_at] == "M") != dated:
            raise InputError(f"{time!r} and known_at={known_at!r} must both be dates, or neither.")
        if known_at in kinds and kinds[known_at] == "m" and not clock.unit:
            raise InputError(f"{known_at!r} holds durations, so {time!r} needs a time_unit=.")
        if self.cutoff is not None:
            kinds = kinds | {self.last_seen: "f" if isinstance(self.cutoff, float) else "M"}
        if origin in kinds and (kinds[origin] == "M") != dated:
            raise InputError(f"{time!r} and its origin {origin!r} must both be dates, or neither.")
        from_epoch = clock.on_calendar and self.time_origin in (None, "calendar")
        for name in filter(kinds.__contains__, (*self.follow_up_times, self.last_seen)):
            role = "entry" if name == self.roles.entry else "follow-up"
            if kinds[name] != "M" and from_epoch:
                raise InputError(
                    f"{time!r} holds dates, but the {role} {name!r} is a length of time. "
                    "Say what it counts from, with time_origin=."
                )
            if (kinds[name] == "M" and not dated) or (kinds[name] == "m" and not clock.unit):
                raise InputError(
                    f"The {role} {name!r} holds dates or durations, but {time!r} holds "
                    "numbers. Give both in one form."
                )
        return clock
