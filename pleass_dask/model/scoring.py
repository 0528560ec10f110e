"""Make each partition of a cohort ready for a model's arithmetic, and check it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.design import Design
from pleass_dask.design.design import slack
from pleass_dask.design.follow_up import ENDED, FollowUp
from pleass_dask.design.gathering import MARKER, UNKNOWN, VALUE, Source, owners
from pleass_dask.design.variables import is_text
from pleass_dask.design.window_subjects import DistinctSubjects, counted, windows_of
from pleass_dask.errors import InputError, listing, require_choice
from pleass_dask.families.engine import Prepare, ResultSample
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import Expectation, warn
from pleass_dask.model.prepared import Prepared, holders
from pleass_dask.model.scored_windows import censoring_horizon, moment_clocks
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import MOMENT

# So many names of unknown markers go to the tasks, to suggest which one is misspelt.
_MOST_UNKNOWN = 1_000


@dataclass(frozen=True)
class Scorer:
    """Turns a partition of one cohort into what the model's functions take."""

    source: Source
    design: Design
    prepare: Prepare
    means: Array
    """The covariates' means in training."""
    expectation: Expectation
    skip: bool
    """Whether a subject who cannot be scored gets NaN, rather than an error."""
    follow_up: FollowUp
    """The scored cohort's variables of entry and end, which need not be those of training."""
    horizon: float | None
    """Where windows are censored, on the model's clock."""
    moment_clocks: tuple[Clock, Clock] | None
    unknown_markers: dict[int, str]
    """The markers that the model never saw, by their index among the cohort's."""
    respelt_codes: tuple[str, ...]
    """Those of them that would be codes of the model, but for their case or spaces."""
    is_one_partition: bool = False
    names_subjects: bool = True
    """Whether a warning may hold an id."""
    status: str | None = None
    """The scored cohort's variable that says how follow-up ended."""

    @classmethod
    def of(
        cls,
        cohort: xr.Dataset,
        design: Design,
        prepare: Prepare,
        means: Array,
        expectation: Expectation,
        unusable: str,
        codes: Sequence[str] = (),
    ) -> "Scorer":
        """Check that a cohort has what the model needs. `codes` are the names of its codes."""
        assert len(codes) == design.n_codes
        require_choice("unusable", unusable, ["refuse", "skip"])
        schema.check_layout(cohort)
        clock, roles = Clock.of(cohort.variables["time"].attrs), schema.Roles.of(cohort)
        if cohort.sizes["obs"]:
            clock.check_convertible(design.clock)
        source = Source.of(
            cohort,
            design.names,
            design.clock,
            design.landmark,
            may_lack=True,
            events=design.events,
            codes=codes,
            counts_unknown=not (design.has_old_rules or design.target),
            unused=design.unused or (),
        )
        if not design.has_old_rules:
            source = source.for_model(design.static, design.domain[1])
        unknown = np.flatnonzero(source.unknown)[:_MOST_UNKNOWN].tolist()
        offered = schema.markers(cohort) if unknown else ()
        folded = {code.strip().casefold() for code in codes} if unknown else set()
        end = roles.responses[0] if roles.status and roles.responses else None
        horizon = clock.convert(np.array(censoring_horizon(cohort)), design.clock)
        horizon = np.minimum(horizon, design.horizon or np.inf)
        return cls(
            source,
            design,
            prepare,
            means,
            expectation,
            skip=unusable == "skip",
            follow_up=FollowUp(end, roles.entry, design.status is not None),
            horizon=float(horizon) if np.isfinite(horizon) else None,
            status=roles.status if end and design.status else None,
            moment_clocks=moment_clocks(design, cohort),
            unknown_markers={k: offered[k] for k in unknown},
            respelt_codes=tuple(
                offered[k] for k in unknown if offered[k].strip().casefold() in folded
            ),
        )

    def _per_subject(self) -> tuple[str, ...]:
        """The variables with one value per subject that the model reads, apart from the ids."""
        design = self.design
        follow_up = (*self.follow_up.names, *schema.as_names(self.status))
        return (
            *(covariate.name for covariate in design.covariates),
            *(() if design.landmark is None else follow_up),
            *schema.as_names(design.exposure),
        )

    def arrays(self, cohort: xr.Dataset, *more: str) -> dict[str, Any]:
        """What the model reads, lined up. Subjects' ids are read only for messages and windows."""
        design, arrays = self.design, self.source.arrays(cohort, (*self._per_subject(), *more))
        if design.covariates or design.exposure or design.lookback is not None:
            chunks = {"subject": arrays["rowsize"].chunks[0]}
            arrays["subject"] = partitions.rechunked(cohort["subject"].variable, chunks).data
        return arrays

    def whole(self, cohort: xr.Dataset) -> Block:
        """What `arrays` gives, as the one partition of a cohort in memory."""
        for name in (scalars := self._per_subject()):
            schema.check_variable(cohort, name, "subject")
        variables, positions = cohort.variables, np.arange(cohort.sizes["subject"])
        names = "rowsize", "time", *self.source.per_visit, *scalars, "subject", schema.ROW_NUMBER
        block = {name: variables[name].values for name in names if name in variables}
        return {"subject": positions, partitions.POSITION: positions} | block

    def of_arrays(self, arrays: dict[str, Any]) -> "Scorer":
        """A copy that knows whether these `arrays` are a single partition."""
        return replace(self, is_one_partition=arrays["rowsize"].npartitions == 1)

    def take(self, block: Block, wanted: Array) -> Block:
        """Some subjects of a partition."""
        if wanted.all():
            return block
        rows, on_obs = np.repeat(wanted, block["rowsize"]), ("time", *self.source.per_visit)
        return {name: array[rows if name in on_obs else wanted] for name, array in block.items()}

    def prepared(self, block: Block) -> Prepared:
        """A partition as the model's functions take it. It warns of what looks wrong."""
        design, raw, block = self.design, block, self.source.gather(block)
        self.source.check_finite(block)
        if self.moment_clocks:
            block[MOMENT] = self._moments(block[MOMENT], *self.moment_clocks)
        errors, (first, last) = design.past_fences(block), design.reach
        errors = errors[(first <= block["time"][errors]) & (block["time"][errors] <= last)]
        set_aside = np.bincount(owners(block, errors), minlength=len(block["rowsize"]))
        within_range, far = design.within_range(block)
        unusual = self._check_extremes(block, errors, far)
        cleaned = design.cleaned(block, errors, within_range)
        scalars = design.scalars(cleaned, with_response=False, errors=self.means)
        unusable = np.isnan(scalars.sum(axis=1))
        if design.exposure:
            unusable |= np.isnan(design.follow_up.exposures(block))
        if unusable.any():
            self._refuse_or_skip(block, unusable)
        set_aside += self._odd_covariates(block)
        scalars[:, 1:] -= self.means
        scalars[unusable, 1:] = 0.0
        data, seen, outside = self.prepare(cleaned, scalars)
        if len(scalars):
            n_used, n_outside = int(data.n_rows.sum()), int(outside.sum())
            self._check_drift(raw, block, seen, errors, n_used, n_outside)
        counted_unusual = None if design.has_old_rules else unusual
        return Prepared(cleaned, scalars, data, seen, unusable, outside, set_aside, counted_unusual)

    def _moments(self, moments: Array, source: Clock, target: Clock) -> Array:
        """Landmark times on the model's clock, clipped to the fences of those in training."""
        moments = source.convert(moments, target)
        fences = next(scalar.fences for scalar in self.design.covariates if scalar.name == MOMENT)
        if fences.excludes(moments).any():
            warn(
                "Some moments lie far from those that the model was fitted to. As a covariate, "
                "they count as the nearest moment that it can judge."
            )
        return np.asarray(np.clip(moments, max(fences.lower), min(fences.upper)))

    def _check_drift(
        self,
        raw: Block,
        block: Block,
        seen: ResultSample,
        errors: Array,
        n_used: int,
        n_outside: int,
    ) -> None:
        """Warn if the markers, times or values are unlike those of training.

        `raw` is the partition as it came, and `block` is the same when gathered.
        """
        size, n_subjects = len(self.design.markers), len(block["rowsize"])
        copies = 1.0
        if self.design.lookback is not None:
            # A subject's windows repeat its results, and are no more evidence than it is.
            owner = np.append(0, np.cumsum(block["subject"][1:] != block["subject"][:-1]))
            subjects = holders(block, size, owner).sum(axis=0)
            seen = replace(seen, subjects=np.minimum(seen.subjects, subjects))
            copies, n_subjects = n_subjects / (owner[-1] + 1), int(owner[-1] + 1)
        has_warned = False
        if not seen.subjects.all():
            valued = ~np.isnan(block[VALUE])
            codes = (
                block[MARKER][valued] if len(block[MARKER]) else np.zeros(int(valued.any()), int)
            )
            absent = np.bincount(codes, minlength=size) == 0
            if not (self.is_one_partition or absent.all()):  # Another partition may have them.
                absent[self.source.found] = False
            unknown = tuple(self.unknown_markers.values())
            has_warned = self.expectation.check_markers(absent, n_subjects, unknown)
        is_quiet = has_warned or not (size or self.design.n_codes)
        if UNKNOWN in block and (n_unknown := int(block[UNKNOWN].sum())) and not is_quiet:
            with_values = self.source.unknown_with_values(raw, self.unknown_markers)
            self.expectation.check_unknown(
                with_values, self.respelt_codes, n_unknown > n_used + n_outside
            )
        self.expectation.check_windows(block)
        self.expectation.check_times(seen, n_used / copies, n_outside / copies)
        set_aside, results = self._by_marker(block, errors)
        self.expectation.check_values(seen, set_aside / copies, results / copies)

    def not_at_risk(self, block: Block) -> dict[str, Array]:
        """By cause, which subjects of a partition were not followed at the landmark.

        Whoever is censored at the landmark itself was still there, as with a stay that is open.
        """
        names = [name for name in self.follow_up.names if name in block]
        times = {name: self.source.follow_up(block, block[name].astype(float)) for name in names}
        design, causes = self.design, self.follow_up.not_at_risk(times, self.design.landmark)
        if design.status and design.landmark is not None and self.status in block:
            place = replace(design.status, name=str(self.status)).places(block)
            is_open = np.abs(times[str(self.follow_up.end)] - design.landmark) <= slack(
                design.domain
            )
            causes[ENDED] &= ~(is_open & ((place == 0) | (place == -1)))
        return causes | design.follow_up.unexposed(block)

    def outcomes(self, block: Block) -> Array:
        """(subject, outcome), with NaN for what is not known. Follow-up is on the model's clock."""
        outcome = replace(self.design, horizon=None).known_outcomes(block)
        if self.design.status:
            time = outcome[:, 0] = self.source.follow_up(block, outcome[:, 0])
            if self.horizon is not None:
                # Whoever reaches the horizon without an event is known to have outlived it.
                reached = (outcome[:, 1] == 0) & (time >= self.horizon * (1 - 1e-12))
                past = (time > self.horizon * (1 + 1e-12)) & ~np.isnan(outcome[:, 1])
                outcome[:, 0] = np.minimum(time, self.horizon)
                outcome[reached | past] = np.nextafter(self.horizon, np.inf), 0
        return outcome

    def _who(self, block: Block, rows: Array) -> str:
        if not self.names_subjects:
            return ""
        return f" for subject {listing(block['subject'][rows][:1])}"

    def _check_extremes(self, block: Block, errors: Array, far: Array) -> Array:
        """Warn of the rows that are `errors` or `far` from training, and of covariates that are.

        Returns each subject's number of results and covariates that are far.
        """
        if len(errors) and self.design.stays_in_range:
            # A preset has learnt what such values mean, and a warning of each would be ignored.
            is_familiar = self.design.familiar_errors(block, errors)
            far, errors = np.setdiff1d(far, errors[is_familiar]), errors[~is_familiar]
        used = np.setdiff1d(far, errors) if len(far) else far
        unusual = self._names(block, used)
        counts = np.bincount(owners(block, far), minlength=len(block["rowsize"]))
        for scalar in self.design.covariates:
            given, seen = block[scalar.name], scalar.seen
            if scalar.levels or scalar.name == MOMENT or is_text(given):
                continue
            if (is_far := (given < seen.lowest_usual) | (given > seen.highest_usual)).any():
                counts += is_far
                unusual += [] if scalar.fences.excludes(given[is_far]).all() else [scalar.name]
        self.expectation.check_extremes(self._names(block, errors), unusual)
        return counts

    def _names(self, block: Block, rows: Array) -> list[str]:
        """The markers of some results."""
        if not len(rows):
            return []
        places = np.unique(block[MARKER][rows]) if len(block[MARKER]) else [0]
        return [self.design.names[k] for k in places]

    def _by_marker(self, block: Block, errors: Array) -> tuple[Array, Array]:
        """For each marker, the number of results set aside, and the number of all results."""
        codes, size = block[MARKER], len(self.design.markers)
        if not (len(codes) and len(errors)):
            return np.full(size, len(errors)), np.full(size, len(block["time"]))
        return np.bincount(codes[errors], minlength=size), np.bincount(codes, minlength=size)

    def _refuse_or_skip(self, block: Block, unusable: Array) -> None:
        """Raise an error about those who cannot be scored, or with `skip` count them by reason."""
        left, reasons = unusable.copy(), []
        for applies, cause in self._reasons(block):
            if not (mask := applies & left).any():
                continue
            left &= ~mask
            cause += self._who(block, mask)
            if not self.skip:
                raise InputError(
                    f"The {cause}. Correct it, or pass unusable='skip' (--unusable skip) to score "
                    "the other subjects."
                )
            reasons.append((int(mask.sum()), cause))
        skipped = counted(int(unusable.sum()), "subject")
        if self.design.lookback is not None:
            subjects = DistinctSubjects.of(block["subject"][unusable])
            skipped = windows_of(int(unusable.sum()), subjects.count)
        why = [f"In the first of {count:,}, the {cause}." for count, cause in reasons]
        why = why if why[1:] else [f"In the first, the {reasons[0][1]}."]
        warn(f"Skipped {skipped} that cannot be scored. {' '.join(why)}")

    def _reasons(self, block: Block) -> Iterator[tuple[Array, str]]:
        """For each reason that a subject may not be scored, whom it applies to, and its words."""
        for scalar in self.design.covariates:
            is_unknown = np.isnan(scalar.encode(block).sum(axis=1))
            if scalar.levels and (unseen := is_unknown & (scalar.places(block) == -2)).any():
                yield unseen, f"covariate {scalar.unseen(block[scalar.name][unseen][:1])}"
            yield is_unknown, f"covariate {scalar.name!r} is missing"
        if name := self.design.exposure:
            yield block[name] <= 0, f"exposure {name!r} is zero or negative"
            yield np.isnan(block[name]), f"exposure {name!r} is missing"

    def _odd_covariates(self, block: Block) -> Array | int:
        """Warn of unseen levels and of covariates past their fences. Count the latter."""
        counts: Array | int = 0
        for scalar in self.design.covariates:
            if scalar.levels and scalar.fill and (unseen := scalar.places(block) == -2).any():
                complaint = scalar.unseen(block[scalar.name][unseen][:1])
                warn(f"The covariate {complaint}. The average level stands in for it.")
            if not scalar.levels and (past := scalar.fences.excludes(block[scalar.name])).any():
                counts = counts + past
                warn(
                    f"{int(past.sum()):,} of {scalar.name!r} are set aside as gross errors, such "
                    f"as {block[scalar.name][past][0]:g}{self._who(block, past)}. "
                    "The training mean stands in for them (see n_set_aside)."
                )
        return counts
