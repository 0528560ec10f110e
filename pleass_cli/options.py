"""The groups of options that commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer


def option(words: str, *names: str, panel: str | None = None) -> Any:
    """A Typer option with its help."""
    return typer.Option(*names, help=words, rich_help_panel=panel)


_column = functools.partial(option, panel="Columns of a table")
_format = functools.partial(option, panel="What a file leaves open")
_run = functools.partial(option, panel="Running")


@dataclass(frozen=True)
class Table:
    """The arguments of `read_table`."""

    subject: Annotated[str | None, _column("The column of ids.")] = None
    time: Annotated[str | None, _column("The column of times or dates.")] = None
    value: Annotated[list[str] | None, _column("The column of measurements.")] = None
    subjects: Annotated[str | None, _column("A second table, with a row per subject.")] = None
    wide: Annotated[bool, _column("The table has a column per time.", "--wide")] = False
    wide_prefix: Annotated[str | None, _column("How those columns' names start.")] = None
    time_origin: Annotated[str | None, _column("first_visit, calendar, or a date.")] = None
    time_unit: Annotated[str | None, _column("From seconds to years.")] = None
    missing: Annotated[list[str] | None, _format("A cell that means missing. Repeatable.")] = None
    censored: Annotated[str | None, _format("What <0.5 means: limit, half or missing.")] = None
    decimal: Annotated[str | None, _format("The decimal mark: . or ,")] = None
    date_order: Annotated[str | None, _format("dmy, mdy or ymd.")] = None
    delimiter: Annotated[str | None, _format("The character between cells.")] = None
    encoding: Annotated[str | None, _format("The encoding of the text.")] = None
    sheet: Annotated[str | None, _format("The sheet of a workbook.")] = None


@dataclass(frozen=True)
class Outcomes:
    """The arguments of `read_table` for the columns with one value per subject."""

    response: Annotated[list[str] | None, _column("The column to predict.")] = None
    response_from: Annotated[str | None, _column("last takes each subject's latest.")] = None
    covariate: Annotated[list[str] | None, _column("A column to adjust for. Repeatable.")] = None
    covariates: Annotated[list[str] | None, _column("Several, with commas between.")] = None
    categorical: Annotated[list[str] | None, _column("A covariate whose numbers are labels.")] = (
        None
    )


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


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters as options of its own."""
    parameters = inspect.signature(command).parameters
    kinds = {name: p.annotation for name, p in parameters.items()}
    groups = {name: kind for name, kind in kinds.items() if dataclasses.is_dataclass(kind)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]

    @functools.wraps(command)
    def call(**arguments: Any) -> None:
        for name, own in fields.items():
            arguments[name] = kinds[name](**{field: arguments.pop(field) for field in own})
        command(**arguments)

    flat = [p for name, own in parameters.items() for p in fields.get(name, {name: own}).values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call
