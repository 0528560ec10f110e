"""The groups of flags that commands share, and their conversion to the library's arguments."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

_MOMENTS = "A moment: a date, a number, last, visits, now, or a file of them. Repeatable."
# These flags reach `fit` only if the user set them, so that its defaults apply otherwise.
_IF_SET = ("censoring", "preset", "traits", "incomplete")


def option(words: str, *names: str, panel: str | None = None) -> Any:
    """A Typer option with its help."""
    return typer.Option(*names, help=words, rich_help_panel=panel)


_PANELS = (
    "Which columns hold the results",
    "What to predict, and from what",
    "Windows, to predict at any moment",
    "Validate and report",
    "Less common columns and layouts",
    "How the files are written",
    "Health records in a standard layout",
    "Tune the model",
    "Running",
)
"""The headings of `--help`, in their order there: what most jobs need comes first."""
_results, _task, _window, _check, _column, _format, _standard, _model, _run = (
    functools.partial(option, panel=panel) for panel in _PANELS
)

Moments = Annotated[list[str] | None, _window(_MOMENTS)]


@dataclass(frozen=True)
class Table:
    """The arguments of `read_table`, or with a format those of `read_meds` or `read_omop`."""

    subject: Annotated[list[str] | None, _results("The column of ids. Repeat it for several.")] = (
        None
    )
    time: Annotated[str | None, _results("The column of times or dates.")] = None
    value: Annotated[list[str] | None, _results("A column of measurements. Repeatable.")] = None
    marker: Annotated[
        list[str] | None,
        _results("With a row per result, what was measured. Repeat it for a unit."),
    ] = None
    no_value: Annotated[bool, _column("The markers are codes, with no values.", "--no-value")] = (
        False
    )
    words: Annotated[str | None, _column("events: a result in words is an event.")] = None
    subjects: Annotated[
        list[str] | None, _results("A table with a row per subject. Repeatable.")
    ] = None
    wide: Annotated[bool, _column("The table has a column per time.", "--wide")] = False
    wide_prefix: Annotated[str | None, _column("How those columns' names start.")] = None
    time_origin: Annotated[str | None, _column("first_visit, calendar, a date, or a column.")] = (
        None
    )
    time_unit: Annotated[str | None, _column("From seconds to years.")] = None
    known_at: Annotated[str | None, _column("When each result became known.")] = None
    missing: Annotated[list[str] | None, _format("A cell that means missing. Repeatable.")] = None
    censored: Annotated[str | None, _format("What <0.5 means: limit, half or missing.")] = None
    decimal: Annotated[str | None, _format("The decimal mark: . or ,")] = None
    date_order: Annotated[str | None, _format("dmy, mdy or ymd.")] = None
    delimiter: Annotated[str | None, _format("The character between cells.")] = None
    encoding: Annotated[str | None, _format("The encoding of the text.")] = None
    sheet: Annotated[str | None, _format("The sheet of a workbook.")] = None
    subjects_sheet: Annotated[str | None, _format("The sheet with the subjects.")] = None
    format: Annotated[str | None, _standard("meds or omop: the input is such a folder.")] = None
    split: Annotated[list[str] | None, _standard("A split of MEDS, or all. Repeatable.")] = None


@dataclass(frozen=True)
class Outcomes:
    """The arguments of `read_table` for the columns with one value per subject."""

    response: Annotated[
        list[str] | None, _task("The column to predict, or for a curve the marker.")
    ] = None
    status: Annotated[str | None, _task("How follow-up ended; 0 is censored.")] = None
    last_seen: Annotated[
        str | None, _task("The last contact, or one date, if the response is blank for no event.")
    ] = None
    entry: Annotated[str | None, _column("When follow-up began.")] = None
    group: Annotated[str | None, _column("Marks subjects that belong together.")] = None
    weight: Annotated[str | None, _column("How many subjects each one stands for.")] = None
    response_from: Annotated[str | None, _column("last takes each subject's latest.")] = None
    covariate: Annotated[list[str] | None, _task("A column to adjust for. Repeatable.")] = None
    covariates: Annotated[list[str] | None, _task("Several, with commas between.")] = None
    categorical: Annotated[list[str] | None, _column("A covariate whose numbers are labels.")] = (
        None
    )


@dataclass(frozen=True)
class Fit:
    """The arguments of `fit`."""

    method: Annotated[str, _model("pls or fpca.")] = "pls"
    smoother: Annotated[str, _model("auto, likelihood, lls or face.")] = "auto"
    family: Annotated[
        str,
        _task("gaussian (a number), binomial (yes/no), poisson (a count), cox (a time) or curve."),
    ] = "gaussian"
    event: Annotated[str | None, _task("The label or status that is predicted.")] = None
    censoring: Annotated[list[str] | None, _model("A status that means censored. Repeatable.")] = (
        None
    )
    preset: Annotated[str | None, _task("readable or best: options that predict better.")] = None
    landmark: Annotated[str | None, _task("Use the visits up to this time.")] = None
    use: Annotated[list[str] | None, _model("A marker to use, if not all. Repeatable.")] = None
    effects: Annotated[str, _model("linear, additive or boosted.")] = "linear"
    visit_counts: Annotated[bool, _model("Let the number of visits predict.", "--visit-counts")] = (
        False
    )
    traits: Annotated[
        bool, _model("Let latest, lowest and highest results predict.", "--traits")
    ] = False
    incomplete: Annotated[str | None, _model("keep or drop those who lack a covariate.")] = None
    scale: Annotated[list[str] | None, _model("log, rank or auto; or NAME=log, repeated.")] = None
    outliers: Annotated[str, _model("drop or keep gross errors.")] = "drop"
    valid: Annotated[tuple[float, float] | None, _model("The lowest and highest value.")] = None
    valid_for: Annotated[list[str] | None, _model("The same as NAME=LOW:HIGH. Repeatable.")] = None
    n_components: Annotated[int | None, _model("By default the data decides.")] = None
    cv: Annotated[str, _model("The number of folds, or loo.")] = "10"
    domain: Annotated[tuple[str, str] | None, _model("The first and last time.")] = None
    grid_size: Annotated[int | None, _model("The number of times in the results.")] = None
    hazards: Annotated[str | None, _model("proportional, or varying over follow-up.")] = None
    exposure: Annotated[str | None, _model("The column that multiplies a count's rate.")] = None
    codes: Annotated[bool | None, _model("Let every code predict.", "--codes/--no-codes")] = None
    max_markers: Annotated[int | None, _model("Choose this many markers.")] = None


@dataclass(frozen=True)
class Windows:
    """The arguments of `windows`."""

    lookback: Annotated[str | None, _window("How far back a window reaches: 30, or '2 days'.")] = (
        None
    )
    every: Annotated[str | None, _window("The step between regular moments.")] = None
    at: Moments = None
    horizon: Annotated[
        str | None, _window("How far ahead to look. Also that of --validate and --report.")
    ] = None
    gap: Annotated[str | None, _window("Leave out the results this close to the moment.")] = None


@dataclass(frozen=True)
class Validating:
    """The arguments of `validate`, and what its result is compared with."""

    validate: Annotated[
        str | None,
        _check("Test on held-out subjects: a number of folds, or a column such as the hospital."),
    ] = None
    against: Annotated[
        str | None,
        _check("Compare with a column of scores or a saved model, and not the covariates alone."),
    ] = None


@dataclass(frozen=True)
class Scoring:
    """The arguments of `Model.predict` and `Model.risk`."""

    level: Annotated[float, option("The coverage of the intervals.")] = 0.95
    interval: Annotated[str, option("calibrated, or wald for the paper's.")] = "calibrated"
    horizon: Annotated[
        list[str] | None,
        option("Add the risk by this time (by default the windows'), or a forecast. Repeatable."),
    ] = None
    unusable: Annotated[str, option("refuse or skip a subject who cannot be scored.")] = "refuse"
    at: Moments = None
    explain: Annotated[bool, option("Add each term's part of the score.", "--explain")] = False
    last_seen: Annotated[str | None, _task("The last contact, if not as in training.")] = None
    only_at_risk: Annotated[
        bool, option("Leave out those whose follow-up has ended or not begun.", "--only-at-risk")
    ] = False
    reasons: Annotated[
        int | None, option("Add this many leading reasons for each score, the largest first.")
    ] = None


@dataclass(frozen=True)
class Checking:
    """The arguments of `Model.evaluate`."""

    level: Annotated[float, option("The coverage of the intervals.")] = 0.95
    interval: Annotated[str, option("calibrated, or wald for the paper's.")] = "calibrated"
    horizon: Annotated[str | None, option("Also judge the risk by this time.")] = None
    unusable: Annotated[str, option("refuse or skip a subject who cannot be scored.")] = "refuse"
    at: Moments = None
    by: Annotated[list[str] | None, option("Split by this variable, or moment. Repeatable.")] = None
    against: Annotated[str | None, option("Compare with a column of scores or a saved model.")] = (
        None
    )


@dataclass(frozen=True)
class Reporting:
    """The arguments of `Model.report`."""

    report: Annotated[str | None, _check("Also write a report to this HTML file.")] = None
    report_ids: Annotated[
        bool, _check("Let the report's warnings name subjects.", "--report-ids")
    ] = False


@dataclass(frozen=True)
class Run:
    """Where the work runs, and how it reports."""

    workers: Annotated[int | None, _run("Start a local cluster of this many processes.")] = None
    scheduler: Annotated[str | None, _run("Join the cluster at this address.")] = None
    json: Annotated[bool, _run("Report as JSON.", "--json")] = False
    quiet: Annotated[bool, _run("Show no progress.", "--quiet", "-q")] = False


def given(group: Any) -> dict[str, Any]:
    """The options of a group that the user set."""
    options = {name: value for name, value in vars(group).items() if value}
    listed = [name for names in options.pop("covariates", []) for name in names.split(",")]
    covariates = [*options.pop("covariate", []), *listed]
    return options | ({"covariates": covariates} if covariates else {})


def _place_in_help(parameter: inspect.Parameter) -> int:
    """Typer shows the panels in the order of their first options. Those with no panel lead."""
    panel = parameter.annotation.__metadata__[0].rich_help_panel
    return _PANELS.index(panel) if panel else -1


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters as options of its own."""
    parameters = inspect.signature(command).parameters
    kinds = {name: p.annotation for name, p in parameters.items()}
    groups = {name: kind for name, kind in kinds.items() if dataclasses.is_dataclass(kind)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]

    @functools.wraps(command)
    def call(**arguments: Any) -> None:
        for name, members in fields.items():
            arguments[name] = kinds[name](**{field: arguments.pop(field) for field in members})
        command(**arguments)

    flat: list[inspect.Parameter] = []
    for name, parameter in parameters.items():
        flat += fields[name].values() if name in fields else [parameter]
    flat.sort(key=_place_in_help)
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call


def as_time(text: str) -> float | str:
    """A number, or else what may be a date."""
    try:
        return float(text)
    except ValueError:
        return text


def _range(text: str) -> tuple[float | None, ...]:
    # Imported late: the package loads NumPy and Dask, which `--help` must not wait for.
    from pleass_dask.errors import InputError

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
