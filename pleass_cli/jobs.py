"""What each command does."""

import math
from typing import Any

import xarray as xr

import pleass_dask as pleass
from pleass_cli.demo import study
from pleass_cli.inputs import is_store, moments, read, to_fit, to_score
from pleass_cli.options import (
    Checking,
    Fit,
    Outcomes,
    Reporting,
    Scoring,
    Table,
    Windows,
    as_time,
    fit_arguments,
    given,
)
from pleass_cli.session import Report
from pleass_dask.cohort.schema import markers
from pleass_dask.cohort.storage.outputs import check_file, replacing_file
from pleass_dask.cohort.storage.places import Place
from pleass_dask.cohort.storage.zarr_store import check_replaceable, open_store, store_kind
from pleass_dask.errors import InputError, listing, redacted, require_choice
from pleass_dask.io.tables.writer import check_output
from pleass_dask.model import summary_tables
from pleass_dask.model.model_summary import outcome
from pleass_dask.report.layout import Part, Summary


def _written(output: str, **facts: Any) -> Summary:
    return Summary("Written", {"output": redacted(output), **facts})


def _check_plot(path: str | None, overwrite: bool) -> None:
    if path:
        require_choice(
            "The ending of --plot", path.rpartition(".")[2].lower(), ["png", "svg", "pdf"]
        )
        import matplotlib

        matplotlib.use("agg")
        check_file(Place.of(path), overwrite)


def _plot(subject: Any, path: str | None, overwrite: bool) -> None:
    if path:
        with replacing_file(Place.of(path), overwrite) as file:
            subject.plot().savefig(file, format=path.rpartition(".")[2].lower())


def _check_report(path: str | None, overwrite: bool) -> None:
    if path:
        require_choice("The ending of --report", path.rpartition(".")[2].lower(), ["html", "htm"])
        check_file(Place.of(path), overwrite)


def _report(
    model: pleass.Model, cohort: xr.Dataset, flags: Reporting, overwrite: bool, **options: Any
) -> dict[str, str]:
    """Write the report, if one is wanted, and say where."""
    if not flags.report:
        return {}
    model.report(flags.report, cohort, ids=flags.report_ids, overwrite=overwrite, **options)
    return {"report": redacted(flags.report)}


def _store(cohort: xr.Dataset, output: str, overwrite: bool) -> Report:
    cohort.pleass.to_zarr(output, overwrite)
    return {"": _written(output, n_subjects=cohort.sizes["subject"], n_visits=cohort.sizes["obs"])}


def ingest(
    inputs: list[str], output: str, overwrite: bool, table: Table, outcomes: Outcomes
) -> Report:
    """Read tables, and store them as a cohort."""
    check_replaceable(Place.of(output), "cohort", overwrite)
    return _store(read(inputs, given(table) | given(outcomes)), output, overwrite)


def simulate(n: int, design: dict[str, Any], output: str, overwrite: bool) -> Report:
    """Store a cohort from the paper's simulation."""
    return _store(pleass.simulate(n, **design), output, overwrite)


def fit(
    inputs: list[str],
    output: str,
    overwrite: bool,
    table: Table,
    outcomes: Outcomes,
    settings: Fit,
    windows: Windows,
    reporting: Reporting,
    plot: str | None,
) -> Report:
    """Fit a model to tables or a store, and save it."""
    check_replaceable(Place.of(output), "model", overwrite)
    _check_plot(plot, overwrite)
    _check_report(reporting.report, overwrite)
    if outcomes.response and outcomes.response[1:]:
        raise InputError(f"A model has one response, not {listing(outcomes.response)}.")
    horizon = None if windows.lookback else windows.horizon
    if horizon and not reporting.report:
        raise InputError("--horizon is for windows, which need --lookback, or for --report.")
    options, stored = given(table) | given(outcomes), is_store(inputs)
    response = options.get("response", [None])[0]
    if settings.family == "curve":  # Its response is a marker, and no column of the subjects.
        options.pop("response", None)
        if response and table.value and not table.marker and response not in table.value:
            options["value"] = [*table.value, response]
    elif not stored:  # A table's one response may be kept under another name.
        response = None
    covariates = options.get("covariates")
    if settings.exposure and not stored:  # It is read like a covariate, but is none.
        covariates = covariates or []
        options["covariates"] = list(dict.fromkeys((*covariates, settings.exposure)))
    cohort = to_fit(inputs, options, windows)
    names = settings.use or (table.value if stored else None)
    model = pleass.fit(
        cohort,
        value=names[0] if names and len(names) == 1 else names,
        response=response,
        covariates=covariates,
        **fit_arguments(settings, names or list(markers(cohort))),
    )
    model.save(output, overwrite)
    _plot(model, plot, overwrite)
    more = _report(
        model, cohort, reporting, overwrite, horizon=horizon and as_time(horizon), training=True
    )
    return {"": model.summary(), "written": _written(output, **more)}


def _by_horizon(found: xr.Dataset, name: str, horizons: list[str]) -> dict[str, xr.Variable]:
    """Flatten the arrays over time into a column for each horizon.

    The first array's column is called `name`, and the others add their own name to that. With
    several horizons, the horizon follows `name`.
    """
    columns, keys = {}, [str(key) for key in found if "time" in found[key].dims]
    for k, horizon in enumerate(horizons):
        stem = f"{name}_{horizon}" if horizons[1:] else name
        for key in keys:
            columns[stem if key == keys[0] else f"{stem}_{key}"] = found[key].variable.isel(time=k)
    return columns


def _predictions(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    scores = model.predict(cohort, scoring.level, scoring.interval, unusable=scoring.unusable)
    horizons = scoring.horizon
    if not horizons and model.design.status and model.design.horizon:
        horizons = [repr(float(model.design.horizon))]
    if not horizons:
        return scores
    times = list(map(as_time, horizons))
    risks = model.risk(cohort, times, scoring.level, unusable=scoring.unusable)
    return scores.assign(_by_horizon(risks[["risk", "lower", "upper"]], "risk", horizons))


def _forecasts(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    if not scoring.horizon:
        raise InputError("This model forecasts a curve. Say at which times, with --horizon.")
    times = list(map(as_time, scoring.horizon))
    found = model.forecast(cohort, times, scoring.level, unusable=scoring.unusable)
    columns = _by_horizon(found, "forecast", scoring.horizon)
    return found.drop_dims("time").assign(columns)


def predict(
    model_path: str, inputs: list[str], output: str, overwrite: bool, table: Table, scoring: Scoring
) -> Report:
    """Score subjects with a saved model, and write the scores."""
    check_output(output, overwrite)
    if Place.of(output) in map(Place.of, [*inputs, *(table.subjects or []), *(scoring.at or [])]):
        raise InputError(f"{output} is an input, so it is not replaced by the scores.")
    model, at = pleass.load_model(model_path), moments(scoring.at)
    cohort = to_score(model.design, inputs, table, at, last_seen=scoring.last_seen)
    scores = (_forecasts if model.design.target else _predictions)(model, cohort, scoring)
    if scoring.explain:
        parts = model.explain(cohort, unusable=scoring.unusable)
        for k, term in enumerate(parts["term"].to_numpy()):
            name = f"part: {term}"
            if name in scores:  # A covariate has the name of another term.
                name += " (covariate)"
            scores[name] = parts.variable.isel(term=k)
    scores.pleass.write(output, overwrite)
    return {"": _written(output, n_subjects=cohort.sizes["subject"])}


def evaluate(
    model_path: str,
    inputs: list[str],
    overwrite: bool,
    table: Table,
    outcomes: Outcomes,
    checking: Checking,
    reporting: Reporting,
) -> Report:
    """Measure a saved model on subjects whose outcomes are known."""
    _check_report(reporting.report, overwrite)
    model, at, by = pleass.load_model(model_path), moments(checking.at), tuple(checking.by or ())
    cohort = to_score(model.design, inputs, table, at, given(outcomes), by)
    shared = {"horizon": checking.horizon and as_time(checking.horizon)}
    options: dict[str, Any] = shared | {"unusable": checking.unusable}
    figures = model.evaluate(cohort, checking.level, checking.interval, **options)
    facts = {key: _json_number(key, value) for key, value in figures.items()}
    parts: list[Part] = [summary_tables.measures(figures, checking.level)]
    for name in by:
        split = model.evaluate(cohort, checking.level, checking.interval, by=name, **options)
        parts.append(summary_tables.measures_by(split, 1))
        facts.setdefault("by", {})[name] = {
            str(label): {key: _json_number(key, value) for key, value in row.items()}
            for label, row in split.iterrows()
        }
    found = {"": Summary(f"Evaluation: {outcome(model)}", facts, parts)}
    if more := _report(
        model, cohort, reporting, overwrite, by=by or None, level=checking.level, **shared
    ):
        found["written"] = Summary("Written", more)
    return found


def _json_number(name: str, value: float) -> Any:
    """A figure as JSON has it: a count is whole, and there is no NaN."""
    if not math.isfinite(value):
        return None
    return int(value) if name.startswith("n_") else float(value)


def info(
    inputs: list[str], table: Table, outcomes: Outcomes, plot: str | None, overwrite: bool
) -> Report:
    """Describe a model, a cohort, stored scores or tables."""
    _check_plot(plot, overwrite)
    kind = store_kind(inputs[0]) if is_store(inputs) else None
    if kind == "scores":
        arrays = open_store(kind, inputs[0], None).arrays
        facts = {"n_subjects": arrays["subject"].shape[0], "variables": list(arrays)}
        return {"": Summary("PLEASS scores", facts)}
    options = given(table) | given(outcomes)
    found = pleass.load_model(inputs[0]) if kind == "model" else read(inputs, options).pleass
    _plot(found, plot, overwrite)
    return {"": found.summary()}


def demo(reporting: Reporting, plot: str | None, overwrite: bool) -> Report:
    """Run the demo, which updates a risk at each visit of the PBC trial."""
    _check_plot(plot, overwrite)
    _check_report(reporting.report, overwrite)
    model, windows, report = study()
    _plot(model, plot, overwrite)
    if more := _report(model, windows, reporting, overwrite, training=False):
        report["written"] = Summary("Written", more)
    return report
