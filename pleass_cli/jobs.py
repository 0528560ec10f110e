"""What each command does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

import pleass_dask as pleass
from pleass_cli import measures
from pleass_cli.additions import to_append
from pleass_cli.batch_scores import at_risk, counts, scores_of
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
from pleass_dask.cohort.schema import as_names, check_variable, markers
from pleass_dask.cohort.storage.outputs import check_file, replacing_file
from pleass_dask.cohort.storage.places import Place
from pleass_dask.cohort.storage.zarr_store import check_replaceable, open_store, store_kind
from pleass_dask.datasets import CREDIT
from pleass_dask.errors import InputError, listing, redacted, require_choice
from pleass_dask.io.tables.writer import check_output
from pleass_dask.model import drift_tables
from pleass_dask.model.model_summary import about_recalibration, outcome
from pleass_dask.report.layout import Part, Summary, fact_table

_LEVEL = 0.95
_COUNTS = {
    "n_subjects": "subjects",
    "n_windows": "windows",
    "n_visits": "rows of results",
    "new_visits": "new rows of results",
}


def _written(output: str, **facts: Any) -> Summary:
    facts = {"output": redacted(output), **facts}
    shown = {_COUNTS.get(key, key): value for key, value in facts.items()}
    return Summary("Written", facts, [fact_table("", shown)])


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
    arguments = fit_arguments(settings, names or list(markers(cohort)))
    arguments |= {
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
        rival = against or checked.baseline
        figures = checked.evaluate(horizon=end, against=rival)
        by = {split: checked.evaluate(horizon=end, by="fold")} if isinstance(split, str) else {}
        how = f"each {split} left out in turn" if by else f"in {split} folds"
        title = f"Validation on held-out subjects, {how}"
        report["validation"] = measures.summary(title, figures, by, rival, _LEVEL)
        more = _report(checked.report, reporting, overwrite, horizon=end, against=rival)
    else:
        more = _report(
            model.report, reporting, overwrite, cohort=cohort, horizon=end, training=True
        )
    return report | {"written": _written(output, **more)}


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
        cohort = at_risk(model, cohort, scoring)
    scores = scores_of(model, cohort, scoring)
    if scoring.reasons is not None:
        scores = scores.assign(model._reason_columns(cohort, scoring.reasons, scoring.unusable))
    if scoring.explain:
        parts = model.explain(cohort, unusable=scoring.unusable)
        for k, term in enumerate(parts["term"].to_numpy()):
            name = f"part: {term}"
            if name in scores:  # A covariate has the name of another term.
                name += " (covariate)"
            scores[name] = parts.variable.isel(term=k)
    scores.pleass.write(output, overwrite)
    return {"": _written(output, **counts(cohort))}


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
