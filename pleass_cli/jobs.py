"""What each command does."""

from typing import Any

import xarray as xr

import pleass_dask as pleass
from pleass_cli.demo import landmark_study
from pleass_cli.options import Fit, Outcomes, Scoring, Table, given
from pleass_cli.session import Report
from pleass_cli.values import as_time, fit_arguments
from pleass_dask.cohort.schema import Roles, check_variable, markers
from pleass_dask.design import Design
from pleass_dask.errors import InputError, listing, optional_import, redacted, require_choice
from pleass_dask.model.summaries import Summary
from pleass_dask.storage.outputs import check_file, replacing_file
from pleass_dask.storage.places import Place
from pleass_dask.storage.store import check_replaceable, open_store, store_kind
from pleass_dask.tables.writer import check_output


def _is_store(inputs: list[str]) -> bool:
    if len(inputs) > 1:
        return False
    try:
        return Place.of(inputs[0]).name.lower().endswith(".zarr") or bool(store_kind(inputs[0]))
    except OSError:  # A signed address, or a narrow permission, allows the one file alone.
        return False


def _stored(path: str, options: dict[str, Any]) -> xr.Dataset:
    """Open a cohort, in which any variable of the subjects may be made the group or the weight."""
    roles = {role: options[role] for role in ("group", "weight") if role in options}
    names = {"subject", "time", "value", "response", "covariates", "marker", "status", *roles}
    if odd := sorted(set(options) - names):
        raise InputError(f"--{odd[0].replace('_', '-')} is for tables, and this is a store.")
    cohort = pleass.open_cohort(path)
    for name in roles.values():
        check_variable(cohort, name, "subject")
    return cohort.assign_attrs({f"pleass_{role}": name for role, name in roles.items()})


def _cohort(inputs: list[str], options: dict[str, Any], **defaults: Any) -> xr.Dataset:
    """Open a store, or read tables."""
    if _is_store(inputs):
        return _stored(inputs[0], options)
    arguments = defaults | options
    arguments["wide"] = arguments.pop("wide_prefix", arguments.get("wide", False))
    if arguments.pop("no_value", False):
        if "value" in options:
            raise InputError("Pass --value or --no-value, not both.")
        arguments["value"] = None
    return pleass.read_table(inputs, **arguments)


def _written(output: str, **facts: Any) -> Summary:
    return Summary("Written", {"output": redacted(output), **facts})


def _check_plot(path: str | None, overwrite: bool) -> None:
    if path:
        require_choice(
            "The ending of --plot", path.rpartition(".")[2].lower(), ["png", "svg", "pdf"]
        )
        optional_import("matplotlib", "plot").use("agg")
        check_file(Place.of(path), overwrite)


def _plot(subject: Any, path: str | None, overwrite: bool) -> None:
    if path:
        with replacing_file(Place.of(path), overwrite) as file:
            subject.plot().savefig(file, format=path.rpartition(".")[2].lower())


def _store(cohort: xr.Dataset, output: str, overwrite: bool) -> Report:
    cohort.pleass.to_zarr(output, overwrite)
    return {"": _written(output, n_subjects=cohort.sizes["subject"], n_visits=cohort.sizes["obs"])}


def ingest(
    inputs: list[str], output: str, overwrite: bool, table: Table, outcomes: Outcomes
) -> Report:
    """From tables to a stored cohort."""
    check_replaceable(Place.of(output), "cohort", overwrite)
    return _store(_cohort(inputs, given(table) | given(outcomes)), output, overwrite)


def simulate(n: int, design: dict[str, Any], output: str, overwrite: bool) -> Report:
    """From the paper's simulation to a stored cohort."""
    return _store(pleass.simulate(n, **design), output, overwrite)


def fit(
    inputs: list[str],
    output: str,
    overwrite: bool,
    table: Table,
    outcomes: Outcomes,
    settings: Fit,
    plot: str | None,
) -> Report:
    """From tables or a store to a saved model."""
    check_replaceable(Place.of(output), "model", overwrite)
    _check_plot(plot, overwrite)
    if outcomes.response and outcomes.response[1:]:
        raise InputError(f"A model has one response, not {listing(outcomes.response)}.")
    cohort = _cohort(inputs, given(table) | given(outcomes))
    # A table is read with just these columns, and its response may be stored under another name.
    stored = _is_store(inputs)
    names = settings.use or (table.value if stored else None)
    model = pleass.fit(
        cohort,
        value=names[0] if names and len(names) == 1 else names,
        response=outcomes.response[0] if stored and outcomes.response else None,
        covariates=given(outcomes).get("covariates"),
        **fit_arguments(settings, names or list(markers(cohort))),
    )
    model.save(output, overwrite)
    _plot(model, plot, overwrite)
    return {"": model.summary(), "written": _written(output)}


def _remembered(design: Design, table: Table) -> dict[str, Any]:
    """How the model's own table was read."""
    value, marker = design.long or (design.names, None)
    if table.marker and not design.long:
        value = "value"
    return {
        "subject": design.keys or design.subject,
        "time": design.time,
        "value": value,
        "marker": marker,
        "time_origin": design.clock.column or None,
        "covariates": [covariate.name for covariate in design.covariates],
        "categorical": [covariate.name for covariate in design.covariates if covariate.levels],
    }


def predict(
    model_path: str, inputs: list[str], output: str, overwrite: bool, table: Table, scoring: Scoring
) -> Report:
    """From a model and subjects to a file of scores."""
    check_output(output, overwrite)
    if Place.of(output) in map(Place.of, [*inputs, *(table.subjects or [])]):
        raise InputError(f"{output} is an input, so it is not replaced by the scores.")
    model = pleass.load_model(model_path)
    design = model.design
    cohort = _cohort(inputs, given(table), **_remembered(design, table))
    if table.value and not (design.several or Roles.of(cohort).marker):
        if table.value[1:]:
            raise InputError(f"The model has one value, not {listing(table.value)}.")
        check_variable(cohort, table.value[0], "obs")
        cohort = cohort.assign({design.value: cohort[table.value[0]].variable})
    scores = model.predict(cohort, scoring.level, scoring.interval, unusable=scoring.unusable)
    if horizons := scoring.horizon:
        risks = model.risk(
            cohort, list(map(as_time, horizons)), scoring.level, unusable=scoring.unusable
        )
        for k, horizon in enumerate(horizons):
            name = f"risk_{horizon}" if horizons[1:] else "risk"
            for key, column in {
                "risk": name,
                "lower": f"{name}_lower",
                "upper": f"{name}_upper",
            }.items():
                scores[column] = risks[key].variable.isel(time=k)
    scores.pleass.write(output, overwrite)
    return {"": _written(output, n_subjects=cohort.sizes["subject"])}


def info(
    inputs: list[str], table: Table, outcomes: Outcomes, plot: str | None, overwrite: bool
) -> Report:
    """Describe whatever is there."""
    _check_plot(plot, overwrite)
    kind = store_kind(inputs[0]) if _is_store(inputs) else None
    if kind == "scores":
        arrays = open_store(kind, inputs[0], None).arrays
        facts = {"n_subjects": arrays["subject"].shape[0], "variables": list(arrays)}
        return {"": Summary("PLEASS scores", facts)}
    options = given(table) | given(outcomes)
    found = pleass.load_model(inputs[0]) if kind == "model" else _cohort(inputs, options).pleass
    _plot(found, plot, overwrite)
    return {"": found.summary()}


def demo(plot: str | None, overwrite: bool) -> Report:
    """A landmark study of the PBC trial."""
    _check_plot(plot, overwrite)
    model, report = landmark_study()
    _plot(model, plot, overwrite)
    return report
