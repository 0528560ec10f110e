"""Check the arguments of `fit`, and fill in their defaults and those of a preset."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import dask
import numpy as np
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.core.options import Options
from pleass_dask.design.follow_up import FollowUp
from pleass_dask.design.gathering import Source
from pleass_dask.design.membership import Membership
from pleass_dask.design.screening import Range
from pleass_dask.errors import DataWarning, InputError, listing, require_choice, require_count
from pleass_dask.families import FAMILIES, Family
from pleass_dask.families.poisson import Poisson
from pleass_dask.fitting.marker_choice import CodeRule, choose_markers
from pleass_dask.model.scored_windows import on_clock
from pleass_dask.paper.components import METHODS
from pleass_dask.smoothers.base import Smoother
from pleass_dask.smoothers.face import Face
from pleass_dask.smoothers.likelihood import Likelihood
from pleass_dask.smoothers.local_linear import LocalLinear

SMOOTHERS: dict[str, type[Smoother]] = {
    "auto": Likelihood,
    "likelihood": Likelihood,
    "lls": LocalLinear,
    "face": Face,
}
_READABLE = {"visit_counts": True, "traits": True, "effects": "additive", "incomplete": "keep"}
PRESETS = {"readable": _READABLE, "best": _READABLE | {"effects": "boosted"}}
"""Sets of options that go well together. Each also has scale="auto" and codes=True."""
_GRID_FOR_SEVERAL = 101


@dataclass(frozen=True)
class Variables:
    """The names of the variables that one fit uses, by their role."""

    markers: tuple[str, ...]
    several: bool
    """Whether results have a dimension `marker`: there are several, or a list was asked for."""
    response: str | None
    status: str | None
    covariates: tuple[str, ...]
    follow_up: FollowUp
    membership: Membership
    target: str | None = None
    """The marker whose curve is the response, if one is."""
    codes: tuple[str, ...] = field(default=(), repr=False)
    """The markers that predict by whether and how lately they were seen, with no curve."""
    code_rule: CodeRule = field(default_factory=CodeRule)

    @classmethod
    def pick(
        cls,
        cohort: xr.Dataset,
        value: schema.Names,
        response: str | None,
        covariates: schema.Names,
        exposure: str | None,
        family: type[Family],
        landmark: float | None,
        landmarking: schema.Landmarking | None,
        code_rule: CodeRule,
    ) -> "Variables":
        """Fill in the cohort's defaults, and check that each variable suits its role."""
        roles = schema.Roles.of(cohort)
        named = None if value is None else schema.as_names(value)
        markers, codes = choose_markers(cohort, named, code_rule, landmark)
        target = _target(cohort, response, landmarking) if family.takes_marker else None
        if target and landmark is None:
            markers = _others(markers, target, were_named=value is not None)
        if len(markers) > limits.MARKERS or (target and not markers):
            raise InputError(
                f"A model takes from 1 to the limit of {limits.MARKERS} markers, not "
                f"{len(markers):,}. Name those to use with value=."
            )
        several = len(markers) != 1 or bool(codes) or not (value is None or isinstance(value, str))
        follow_up = roles.responses[0] if roles.status and roles.responses else None
        if family.is_censored and not roles.status:
            raise InputError(
                f"family={family.name!r} needs to know how follow-up ended. Make the cohort with "
                "the time as response= and the code as status= (--status). For a time that is "
                "blank where there was no event, give the last contact as last_seen= (--last-seen)."
            )
        response = response or (follow_up if family.is_censored else None)
        response = None if target else schema.pick_variable("response", response, roles.responses)
        if not family.is_censored and response and response == follow_up:
            message = f"{response!r} is a censored time, which only family='cox' takes as such."
            warnings.warn(message, DataWarning, stacklevel=4)
        _check_exposure(exposure, response, family)
        status = roles.status if family.is_censored else None
        picked = cls(
            markers,
            several,
            response,
            status,
            schema.as_names(covariates),
            FollowUp(response if status else follow_up, roles.entry, family.is_censored, exposure),
            Membership(roles.group, roles.weight),
            target,
            codes,
            code_rule,
        )
        for name in picked.per_subject:
            schema.check_variable(cohort, name, "subject")
        for names in (picked.scalars, named or ()):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(
                    f"{twice[0]!r} is named twice among the markers, covariates and response."
                )
        return picked

    @property
    def scaled(self) -> tuple[str, ...]:
        """The markers that may be given a scale: the predictors, and one that is the response."""
        return tuple(dict.fromkeys((*self.markers, *schema.as_names(self.target))))

    @property
    def scalars(self) -> tuple[str, ...]:
        """The covariates, then the response and the status."""
        return (*self.covariates, *self.outcomes)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The response and the status, as far as there are any."""
        return (*schema.as_names(self.response), *schema.as_names(self.status))

    @property
    def per_subject(self) -> tuple[str, ...]:
        """The names of all per-subject variables that a pass reads."""
        return tuple(dict.fromkeys((*self.scalars, *self.follow_up.names, *self.membership.names)))


@dataclass(frozen=True)
class Request:
    """What a fit was asked for. The fields and the options are the arguments of `fit`."""

    cohort: xr.Dataset
    variables: Variables
    landmarking: schema.Landmarking | None
    """How the cohort was cut into windows, or None if it holds whole subjects."""
    smoother: Smoother
    domain: tuple[float, float] | None
    grid_size: int
    landmark: float | None
    scale: dict[str, str]
    valid: dict[str, Range]
    family: type[Family]
    options: Options
    event: Any
    progress: bool | None
    outliers: str
    censoring: Any
    events: tuple[str, ...] = ()
    """The markers that the profiling pass found to have no values."""
    static: tuple[str, ...] = ()
    """Those that it found to have no time."""
    dated_domain: tuple[float, float] | None = None
    """If there are static markers, the domain of the other rows, at whose end they are put."""

    @classmethod
    def check(cls, cohort: xr.Dataset, **given: Any) -> "Request":
        """Refuse arguments that cannot be used, before any data is read."""
        names = {name: given.pop(name) for name in ("value", "response", "covariates", "exposure")}
        require_choice("family", given["family"], FAMILIES)
        family = FAMILIES[given["family"]]
        schema.check_layout(cohort)
        landmarking, clock = schema.Landmarking.of(cohort), Clock.of(cohort["time"].attrs)
        landmark = _landmark(given["landmark"], clock, landmarking)
        require_choice("codes", given["codes"], [None, False, True])
        if given["codes"] and family.takes_marker:
            raise InputError("codes does not apply to family='curve'. Leave it out.")
        code_rule = CodeRule.of(
            _wants_codes(given), bool(given["codes"]), names["value"] is not None
        )
        variables = Variables.pick(
            cohort,
            **names,
            family=family,
            landmark=landmark,
            landmarking=landmarking,
            code_rule=code_rule,
        )
        given = with_preset(given, variables.scaled) | {"tree_memory": _tree_memory()}
        options = Options(**{option.name: given.pop(option.name) for option in fields(Options)})
        smoother = given["smoother"]
        if not isinstance(smoother, Smoother):
            require_choice("smoother", smoother, SMOOTHERS)
            smoother = SMOOTHERS[smoother]()
        if given["grid_size"] is not None:
            require_count("grid_size", given["grid_size"], 5, limits.GRID_SIZE)
        domain, size = smoother.grid()
        size = (
            min(size, _GRID_FOR_SEVERAL) if len(variables.markers) != 1 or variables.codes else size
        )
        if landmarking:
            domain = domain or (-float(landmarking.lookback), 0.0)
        checked: dict[str, Any] = {
            "family": family,
            "options": options,
            "smoother": smoother,
            "grid_size": int(given["grid_size"] or size),
            "domain": domain if given["domain"] is None else _domain(given["domain"], clock),
            "landmark": landmark,
            "scale": _scales(given["scale"], variables),
            "valid": _ranges(given["valid"], variables),
        }
        return cls(cohort, variables, landmarking, **(given | checked))

    def __post_init__(self) -> None:
        options = self.options
        _check_options(options)
        require_choice("outliers", self.outliers, ["drop", "keep"])
        if self.event is not None and not self.family.takes_event:
            raise InputError("event applies only to family='binomial' and family='cox'.")
        if options.hazards == "varying" and not self.family.is_censored:
            raise InputError("hazards applies only to family='cox'.")
        if options.max_markers is not None and not self.variables.response:
            raise InputError("max_markers needs one outcome for each subject, and not a curve.")
        if self.censoring is not None and not self.family.is_censored:
            raise InputError("censoring applies only to family='cox'.")
        plain = self.family.is_linear and (options.method, options.effects) == ("fpca", "linear")
        if self.variables.target and options.effects == "boosted":
            raise InputError(
                "Trees do not apply to family='curve'. Use effects='additive' or preset='readable'."
            )
        if not (self.variables.response or self.variables.target or plain):
            raise InputError(
                "The cohort has no response. Name one with response=, or pass method='fpca' to "
                "estimate only the curves and their components."
            )
        if not (self.variables.markers or self.variables.response):
            raise InputError("With no marker that has a curve, a fit needs a response.")
        if not (self.variables.markers or self.variables.codes or self.variables.covariates):
            raise InputError(
                "There is nothing to predict from. Name markers with value=, or covariates=."
            )
        if not self.smoother.refits and (
            len(self.variables.markers) > 1 or "auto" in self.scale.values()
        ):
            raise InputError("Surfaces describe one marker, on a scale that you name.")
        if self.domain and self.landmark is not None and self.landmark <= self.domain[0]:
            raise InputError(f"landmark={self.landmark:g} is not after the start of the domain.")

    @property
    def is_joint(self) -> bool:
        """Whether the fit needs the joint model, and not the paper's model of one curve."""
        variables, options = self.variables, self.options
        linear = (options.effects, options.traits, options.incomplete) == ("linear", False, "drop")
        plain = not (variables.several or variables.membership.names or self.events)
        return not (plain and linear and self.family.in_paper)

    @property
    def settings(self) -> dict[str, Any]:
        """What the arguments change in `dask.config`."""
        return {} if self.progress is None else {"pleass.progress": self.progress}

    def source(self, markers: tuple[str, ...], codes: Sequence[str] = ()) -> Source:
        """Where the cohort keeps these markers and codes."""
        source = Source.of(
            self.cohort, markers, landmark=self.landmark, events=self.events, codes=codes
        )
        return source.for_model(self.static, self.dated_domain[1] if self.dated_domain else 0.0)


def with_preset(given: dict[str, Any], markers: tuple[str, ...]) -> dict[str, Any]:
    """The arguments of `fit`, with the preset's values for those that are at their defaults."""
    if given["preset"] is None:
        return given
    require_choice("preset", given["preset"], PRESETS)
    preset = PRESETS[given["preset"]]
    unset = {name: value for name, value in preset.items() if given[name] == getattr(Options, name)}
    if given["hazards"] is None and FAMILIES[given["family"]].is_censored:
        unset["hazards"] = "varying"
    if given["scale"] is None or isinstance(given["scale"], Mapping):
        unset["scale"] = dict.fromkeys(markers, "auto") | dict(given["scale"] or {})
    return given | unset | {"codes": _wants_codes(given)}


def _wants_codes(given: dict[str, Any]) -> bool:
    """Whether `codes` is on, by the argument itself or by a preset."""
    if given.get("codes") is not None:
        return bool(given["codes"])
    return given["preset"] is not None and not FAMILIES[given["family"]].takes_marker


def _landmark(given: Any, clock: Clock, landmarking: schema.Landmarking | None) -> float | None:
    """The landmark on the cohort's clock. That of windows is their moment."""
    if landmarking:
        if given not in (None, 0):
            raise InputError("Windows count from their moments, so they take no landmark=.")
        return 0.0
    return None if given is None else clock.one_time("landmark", on_clock("landmark", given, clock))


def _target(
    cohort: xr.Dataset, response: str | None, landmarking: schema.Landmarking | None
) -> str:
    """The marker whose curve is the response."""
    if landmarking:
        raise InputError(
            "Windows hold no visit after their moments, so family='curve' does not apply to them. "
            "Fit the cohort itself, with landmark=."
        )
    if response not in (offered := schema.markers(cohort)):
        raise InputError(
            f"family='curve' takes a marker as response=, and not {response!r}. The cohort's "
            f"markers are {listing(offered)}."
        )
    return str(response)


def _others(markers: tuple[str, ...], target: str, were_named: bool) -> tuple[str, ...]:
    """The markers but for `target`: with no landmark, its own results cannot predict it."""
    others = tuple(name for name in markers if name != target)
    if not others or (were_named and others != markers):
        raise InputError(
            f"{target!r} cannot predict the whole of its own curve. Pass landmark= to forecast its "
            "later results from its earlier ones, or name other markers with value=."
        )
    return others


def _check_exposure(exposure: str | None, response: str | None, family: type[Family]) -> None:
    if exposure is None:
        return
    if not issubclass(family, Poisson):
        raise InputError("exposure applies only to family='poisson'.")
    if not isinstance(exposure, str) or exposure == response:
        raise InputError(
            f"exposure names one per-subject variable other than the response, not {exposure!r}."
        )


def _tree_memory() -> int:
    return int(dask.utils.parse_bytes(dask.config.get("pleass.tree-memory")))


def _check_options(options: Options) -> None:
    require_choice("method", options.method, METHODS)
    require_choice("effects", options.effects, ["linear", "additive", "boosted"])
    require_choice("hazards", options.hazards, [None, "proportional", "varying"])
    require_choice("traits", options.traits, [False, True])
    require_choice("incomplete", options.incomplete, ["drop", "keep"])
    require_choice("visit_counts", options.visit_counts, [False, True])
    if options.max_markers is not None:
        require_count("max_markers", options.max_markers, 1, limits.MARKERS)
    if options.n_components is not None:
        require_count("n_components", options.n_components, 0, limits.COMPONENTS)
    if options.cv != "loo":
        require_count("cv, unless 'loo',", options.cv, 2, limits.FOLDS)
    if options.variance_fraction is not None and not 0 < options.variance_fraction <= 1:
        raise InputError(
            f"variance_fraction must be above 0 and at most 1, not {options.variance_fraction}."
        )


def _domain(domain: Any, clock: Clock) -> tuple[float, float]:
    ends = on_clock("domain", domain, clock)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise InputError(f"domain must be two finite times, the earlier first, not {domain!r}.")
    return float(ends[0]), float(ends[1])


def _by_name(argument: str, given: Any, markers: tuple[str, ...], *more: str) -> dict[str, Any]:
    """An argument by variable: one value for all markers, or a dict that may name `more`."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(markers, given)
    if unknown := [name for name in given if name not in (*markers, *more)]:
        raise InputError(
            f"{argument} names {listing(unknown)}, but the fit has {listing((*markers, *more))}."
        )
    return {name: value for name, value in given.items() if value is not None}


def _scales(given: Any, variables: Variables) -> dict[str, str]:
    scales = _by_name("scale", given, variables.scaled)
    for kind in scales.values():
        require_choice("scale", kind, ["log", "rank", "auto"])
    return scales


def _ranges(given: Any, variables: Variables) -> dict[str, Range]:
    ranges = _by_name("valid", given, variables.scaled, *variables.scalars)
    for name, ends in ranges.items():
        try:
            lowest, highest = (None if end is None else float(end) for end in ends)
            ranges[name] = lowest, highest
            lower = -np.inf if lowest is None else lowest
            upper = np.inf if highest is None else highest
            in_order = lower <= upper
        except (TypeError, ValueError):
            in_order = False
        if not in_order:
            raise InputError(
                f"valid must be the lowest and highest value, or None for no end, not {ends!r}."
            )
    return ranges
