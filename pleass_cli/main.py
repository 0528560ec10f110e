"""The commands and their arguments. The work, with its heavy imports, is in `jobs`."""

import atexit
import gc
from typing import Annotated, Any

import typer

from pleass_cli.options import (
    Checking,
    Fit,
    Moments,
    Outcomes,
    Reporting,
    Run,
    Scoring,
    Table,
    Validating,
    Windows,
    grouped,
    option,
)

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
DRIFT_FLAGGED = 3
"""The exit code of `drift` when it flags something. A failure has 1, and wrong usage 2."""

app = typer.Typer(
    help="Predict an outcome from each subject's measurements, taken at irregular times.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Inputs = Annotated[list[str], typer.Argument(help="Tables (files, globs, URLs), or one store.")]
SavedModel = Annotated[str, typer.Argument(help="A saved model.")]
Output = Annotated[str, option("Where to write.", "--output", "-o")]
Overwrite = Annotated[bool, option("Replace an earlier output.", "--overwrite")]
Plot = Annotated[str | None, option("Also draw an overview to this .png, .svg or .pdf.")]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"pleass {version('pleass-dask')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Declares the options that come before a command's name."""


def _run(job: str, run: Run, *arguments: Any) -> dict[str, Any]:
    from pleass_cli import jobs, session

    return session.perform(run, lambda: getattr(jobs, job)(*arguments))


@app.command()
@grouped
def ingest(
    inputs: Inputs,
    output: Output,
    table: Table,
    outcomes: Outcomes,
    run: Run,
    overwrite: Overwrite = False,
) -> None:
    """Store a table of visits as a cohort, which later commands read much faster."""
    _run("ingest", run, inputs, output, overwrite, table, outcomes)


@app.command()
@grouped
def append(
    store: Annotated[str, typer.Argument(help="A stored cohort.")],
    inputs: Inputs,
    table: Table,
    outcomes: Outcomes,
    run: Run,
) -> None:
    """Add new results and subjects to a stored cohort, which remembers the names of its columns."""
    _run("append", run, store, inputs, table, outcomes)


@app.command()
@grouped
def fit(
    inputs: Inputs,
    output: Output,
    table: Table,
    outcomes: Outcomes,
    run: Run,
    settings: Fit,
    windows: Windows,
    validating: Validating,
    reporting: Reporting,
    plot: Plot = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model and save it. With --validate, also test it on held-out subjects."""
    flags = table, outcomes, settings, windows, validating, reporting
    _run("fit", run, inputs, output, overwrite, *flags, plot)


@app.command()
@grouped
def predict(
    model: SavedModel,
    inputs: Inputs,
    output: Annotated[
        str, option("A .csv, .csv.gz, .tsv, .parquet, .zarr or folder/.", "--output", "-o")
    ],
    table: Table,
    run: Run,
    scoring: Scoring,
    overwrite: Overwrite = False,
) -> None:
    """Score subjects. The model remembers the names of its columns."""
    _run("predict", run, model, inputs, output, overwrite, table, scoring)


@app.command()
@grouped
def evaluate(
    model: SavedModel,
    inputs: Inputs,
    table: Table,
    outcomes: Outcomes,
    run: Run,
    checking: Checking,
    reporting: Reporting,
    overwrite: Overwrite = False,
) -> None:
    """Measure how a model does on subjects whose outcomes are known."""
    _run("evaluate", run, model, inputs, overwrite, table, outcomes, checking, reporting)


@app.command()
@grouped
def drift(model: SavedModel, inputs: Inputs, table: Table, run: Run, at: Moments = None) -> None:
    """Compare new data with a model's training data. Exit with 3 if something is flagged."""
    if _run("drift", run, model, inputs, table, at)[""]["flagged"]:
        raise typer.Exit(DRIFT_FLAGGED)


@app.command()
@grouped
def recalibrate(
    model: SavedModel,
    inputs: Inputs,
    output: Output,
    table: Table,
    outcomes: Outcomes,
    run: Run,
    at: Moments = None,
    slope: Annotated[
        bool, option("Fit the slope too, or move only the level.", "--slope/--no-slope")
    ] = True,
    overwrite: Overwrite = False,
) -> None:
    """Save a copy of a model that is calibrated to the outcomes of a new site or year."""
    _run("recalibrate", run, model, inputs, output, overwrite, table, outcomes, at, slope)


@app.command()
@grouped
def info(
    inputs: Annotated[list[str], typer.Argument(help="A model, a cohort, scores, or tables.")],
    table: Table,
    outcomes: Outcomes,
    run: Run,
    plot: Plot = None,
    overwrite: Overwrite = False,
) -> None:
    """Describe a model, a cohort or a table."""
    _run("info", run, inputs, table, outcomes, plot, overwrite)


@app.command()
@grouped
def simulate(
    n: Annotated[int, typer.Argument(help="The number of subjects.")],
    output: Output,
    run: Run,
    scenario: Annotated[int, option("The paper's scenario: 1, 2 or 3.")] = 1,
    snr: Annotated[float, option("The ratio of signal to noise.")] = 3.0,
    seed: Annotated[int, option("The same seed gives the same subjects.")] = 0,
    markers: Annotated[int, option("The number of markers.")] = 1,
    correlation: Annotated[float, option("Between the markers' curves.")] = 0.5,
    overwrite: Overwrite = False,
) -> None:
    """Store a cohort from the paper's simulation."""
    design = {"scenario": scenario, "snr": snr, "seed": seed, "markers": markers}
    _run("simulate", run, n, design | {"correlation": correlation}, output, overwrite)


@app.command()
@grouped
def sample(
    run: Run,
    folder: Annotated[str, typer.Argument(help="Where to write them.")] = ".",
    overwrite: Overwrite = False,
) -> None:
    """Write labs.csv and people.csv, from a liver trial, to try the other commands on."""
    _run("sample", run, folder, overwrite)


@app.command()
@grouped
def demo(run: Run, reporting: Reporting, plot: Plot = None, overwrite: Overwrite = False) -> None:
    """Validate a risk of death in a liver trial, and show one patient's risk with its reasons."""
    _run("demo", run, reporting, plot, overwrite)


def main() -> None:
    """Run the command line."""
    # Imports and the compiler make many objects that last. Searching them for garbage, as often as
    # Python would and again at the exit, takes a fifth of a short job's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    app(prog_name="pleass")
