"""What each command does."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

import pleass_dask as pleass
from pleass_cli import measures
from pleass_cli.additions import to_append
from pleass_cli.demo import NEXT_STEPS, study
from pleass_cli.inputs import is_store, moments, read, to_fit, to_score
from pleass_cli.options import (
    Checking,
    Fit,
    Outcomes,
    Reporting,
    Scoring,
    Table,
    Validating,
    Windows,
    as_time,
    fit_arguments,
    given,
)
from pleass_cli.sample_files import sample_tables
from pleass_cli.session import Report
from pleass_dask.cohort.schema import Landmarking, as_names, check_variable, markers
from pleass_dask.cohort.storage.outputs import check_file, replacing_file
from pleass_dask.cohort.storage.places import Place
from pleass_dask.cohort.storage.zarr_store import check_replaceable, open_store, store_kind
from pleass_dask.datasets import CREDIT
from pleass_dask.errors import DataWarning, InputError, listing, redacted, require_choice
from pleass_dask.io.tables.writer import check_output
from pleass_dask.model import drift_tables
from pleass_dask.model.model_summary import about_recalibration, outcome
from pleass_dask.model.scores import AT_RISK
from pleass_dask.report.layout import Part, Summary

_LEVEL = 0.95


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
    write: Callable[..., None], flags: Reporting, overwrite: bool, **options: Any
) -> dict[str, str]:
    """Write the report of a model or a validation, if one is wanted, and say where."""
    if not flags.report:
        return {}
    write(flags.report, ids=flags.report_ids, overwrite=overwrite, **options)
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


def append(store: str, inputs: list[str], table: Table, outcomes: Outcomes) -> Report:
    """Add tables, or another store, to a stored cohort."""
    before = pleass.open_cohort(store)
    pleass.append(store, to_append(before, inputs, given(table) | given(outcomes)))
    old, new = before.sizes, pleass.open_cohort(store).sizes
    added = {"new_subjects": new["subject"] - old["subject"], "new_visits": new["obs"] - old["obs"]}
    return {"": _written(store, n_subjects=new["subject"], n_visits=new["obs"], **added)}


def sample(folder: str, overwrite: bool) -> Report:
    """Write the sample files."""
    tables = {Place.of(folder) / name: table for name, table in sample_tables().items()}
    for place in tables:
        check_file(place, overwrite)
    for place, table in tables.items():
        with replacing_file(place, overwrite) as file:
            file.write(table.to_csv(index=False, lineterminator="\n").encode())
    files = [place.name for place in tables]
    return {"": _written(folder, files=files, data=f"{CREDIT} The dates are invented.")}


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
    validating: Validating,
    reporting: Reporting,
    plot: str | None,
) -> Report:
    """Fit a model to tables or a store, validate it on request, and save it."""
    check_replaceable(Place.of(output), "model", overwrite)
    _check_plot(plot, overwrite)
    _check_report(reporting.report, overwrite)
    if outcomes.response and outcomes.response[1:]:
        raise InputError(f"A model has one response, not {listing(outcomes.response)}.")
    horizon = None if windows.lookback else windows.horizon
    if horizon and not (reporting.report or validating.validate):
        raise InputError(
            "--horizon is for windows, which need --lookback, or for --report or --validate."
        )
    if validating.against and not validating.validate:
        raise InputError("--against compares held-out predictions, and needs --validate.")
    split: Any = validating.validate
    against, variables = measures.rival(validating.against)
    if split and split.isdecimal():
        split = int(split)
    elif split:
        variables += (split,)
    options, stored = given(table) | given(outcomes), is_store(inputs)
    response = options.get("response", [None])[0]
    if settings.family == "curve":  # Its response is a marker, and no column of the subjects.
        options.pop("response", None)
        if response and table.value and not table.marker and response not in table.value:
            options["value"] = [*table.value, response]
    elif not stored:  # A table's one response may be kept under another name.
        response = None
    covariates = options.get("covariates")
    # These are read like covariates, but are none. A standard layout brings all its variables.
    others = [*as_names(settings.exposure), *(() if table.format else variables)]
    if others and not stored:
        covariates = covariates or []
        options["covariates"] = list(dict.fromkeys((*covariates, *others)))
    cohort = to_fit(inputs, options, windows)
    names = settings.use or (table.value if stored else None)
    arguments = fit_arguments(settings, names or list(markers(cohort))) | {
        "value": names[0] if names and len(names) == 1 else names,
        "response": response,
        "covariates": covariates,
    }
    for name in variables:  # Before the fits, which may take long.
        check_variable(cohort, name, "subject")
    checked = None if split is None else pleass.validate(cohort, split, **arguments)
    model = checked.model if checked else pleass.fit(cohort, **arguments)
    model.save(output, overwrite)
    _plot(model, plot, overwrite)
    report, end = {"": model.summary()}, horizon and as_time(horizon)
    if checked:
        against = against or checked.baseline
        figures = checked.evaluate(horizon=end, against=against)
        by = {split: checked.evaluate(horizon=end, by="fold")} if isinstance(split, str) else {}
        how = f"each {split} left out in turn" if by else f"in {split} folds"
        title = f"Validation on held-out subjects, {how}"
        report["validation"] = measures.summary(title, figures, by, against, _LEVEL)
        more = _report(checked.report, reporting, overwrite, horizon=end, against=against)
    else:
        more = _report(
            model.report, reporting, overwrite, cohort=cohort, horizon=end, training=True
        )
    return report | {"written": _written(output, **more)}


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


def _scores(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    return (_forecasts if model.design.target else _predictions)(model, cohort, scoring)


def _at_risk(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    """The subjects or windows that are in follow-up at the landmark or the moment."""
    # Those who are kept are scored again, and warned of then.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        scores = _scores(model, cohort, replace(scoring, unusable="skip"))
        if AT_RISK not in scores:
            raise InputError(
                "--only-at-risk needs a model with a landmark or windows, and the subjects' "
                "follow-up. Pass the table that holds it as --subjects."
            )
        is_kept = scores[AT_RISK].to_numpy()
    if is_kept.size and not is_kept.any():
        message = "Nobody is at risk then, so there are no scores. Is the follow-up up to date?"
        warnings.warn(message, DataWarning, stacklevel=2)
    kept: xr.Dataset = cohort.pleass.subset(is_kept)
    return kept


def _counts(cohort: xr.Dataset) -> dict[str, int]:
    """The number of subjects, and of any windows."""
    size, ids = cohort.sizes["subject"], cohort["subject"].variable.data
    if Landmarking.of(cohort) is None:
        return {"n_subjects": size}
    # A subject's windows are next to each other.
    return {"n_subjects": size and int((ids[1:] != ids[:-1]).sum()) + 1, "n_windows": size}


def predict(
    model_path: str, inputs: list[str], output: str, overwrite: bool, table: Table, scoring: Scoring
) -> Report:
    """Score subjects with a saved model, and write the scores."""
    check_output(output, overwrite)
    if Place.of(output) in map(Place.of, [*inputs, *(table.subjects or []), *(scoring.at or [])]):
        raise InputError(f"{output} is an input, so it is not replaced by the scores.")
    model, at = pleass.load_model(model_path), moments(scoring.at)
    cohort = to_score(model, inputs, table, at, last_seen=scoring.last_seen)
    if scoring.only_at_risk:
        cohort = _at_risk(model, cohort, scoring)
    scores = _scores(model, cohort, scoring)
    if scoring.explain:
        parts = model.explain(cohort, unusable=scoring.unusable)
        for k, term in enumerate(parts["term"].to_numpy()):
            name = f"part: {term}"
            if name in scores:  # A covariate has the name of another term.
                name += " (covariate)"
            scores[name] = parts.variable.isel(term=k)
    scores.pleass.write(output, overwrite)
    return {"": _written(output, **_counts(cohort))}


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
    against, variables = measures.rival(checking.against)
    cohort = to_score(model, inputs, table, at, given(outcomes), (*by, *variables))
    shared: dict[str, Any] = {"horizon": checking.horizon and as_time(checking.horizon)}
    shared["level"] = checking.level
    measure = partial(
        model.evaluate, cohort, interval=checking.interval, unusable=checking.unusable, **shared
    )
    figures, subgroups = measure(against=against), {name: measure(by=name) for name in by}
    title = f"Evaluation: {outcome(model)}"
    found = {"": measures.summary(title, figures, subgroups, against, checking.level)}
    shared |= {"cohort": cohort, "by": by or None, "against": against}
    if more := _report(model.report, reporting, overwrite, **shared):
        found["written"] = Summary("Written", more)
    return found


def drift(model_path: str, inputs: list[str], table: Table, at: list[str] | None) -> Report:
    """Compare a cohort with a saved model's training data."""
    model = pleass.load_model(model_path)
    found = model.drift(to_score(model, inputs, table, moments(at)))
    flagged = found.index[found["flagged"]].tolist()
    rows = [{"name": name, **measures.as_json(row)} for name, row in found.iterrows()]
    verdict: Part = drift_tables.flags(found) if flagged else "Nothing is flagged."
    parts = verdict, drift_tables.differences(found)
    return {"": Summary("Drift", {"flagged": flagged, "rows": rows}, parts)}


def recalibrate(
    model_path: str,
    inputs: list[str],
    output: str,
    overwrite: bool,
    table: Table,
    outcomes: Outcomes,
    at: list[str] | None,
    slope: bool,
) -> Report:
    """Calibrate a saved model to subjects whose outcomes are known, and save the result."""
    check_replaceable(Place.of(output), "model", overwrite)
    model = pleass.load_model(model_path)
    updated = model.recalibrate(to_score(model, inputs, table, moments(at), given(outcomes)), slope)
    updated.save(output, overwrite)
    facts = updated.summary()
    found = Summary("Recalibration", facts["recalibration"], about_recalibration(facts))
    return {"": found, "written": _written(output)}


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
    checked, report = study()
    _plot(checked.model, plot, overwrite)
    if more := _report(checked.report, reporting, overwrite):
        report["written"] = Summary("Written", more)
    else:
        report["next"] = NEXT_STEPS
    return report
