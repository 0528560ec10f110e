"""What each command does."""

from typing import Any

import numpy as np
import xarray as xr

import pleass_dask as pleass
from pleass_cli.options import Outcomes, Table, given
from pleass_cli.session import Report
from pleass_dask.cohort.schema import check_variable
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


def _cohort(inputs: list[str], options: dict[str, Any], **defaults: Any) -> xr.Dataset:
    """Open a store, or read tables."""
    if _is_store(inputs):
        if odd := sorted(set(options) - {"subject", "time", "value", "response", "covariates"}):
            raise InputError(f"--{odd[0].replace('_', '-')} is for tables, and this is a store.")
        return pleass.open_cohort(inputs[0])
    arguments = defaults | options
    arguments["wide"] = arguments.pop("wide_prefix", arguments.get("wide", False))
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


def simulate(n: int, scenario: int, snr: float, seed: int, output: str, overwrite: bool) -> Report:
    """From the paper's simulation to a stored cohort."""
    return _store(pleass.simulate(n, scenario, snr, seed), output, overwrite)


def _one(name: str, names: list[str] | None) -> str | None:
    if names and len(names) > 1:
        raise InputError(f"A model has one {name}, not {listing(names)}.")
    return names[0] if names else None


def fit(
    inputs: list[str],
    output: str,
    overwrite: bool,
    table: Table,
    outcomes: Outcomes,
    settings: dict[str, Any],
    plot: str | None,
) -> Report:
    """From tables or a store to a saved model."""
    check_replaceable(Place.of(output), "model", overwrite)
    _check_plot(plot, overwrite)
    names = {"value": _one("value", table.value), "response": _one("response", outcomes.response)}
    cohort = _cohort(inputs, given(table) | given(outcomes))
    # A table is read with just these columns, and its response may be stored under another name.
    picked: dict[str, Any] = names if _is_store(inputs) else {}
    model = pleass.fit(cohort, covariates=given(outcomes).get("covariates"), **picked, **settings)
    model.save(output, overwrite)
    _plot(model, plot, overwrite)
    return {"": model.summary(), "written": _written(output)}


def predict(
    model_path: str,
    inputs: list[str],
    output: str,
    overwrite: bool,
    table: Table,
    level: float,
    interval: str,
) -> Report:
    """From a model and subjects to a file of scores."""
    check_output(output, overwrite)
    if Place.of(output) in map(Place.of, [*inputs, *filter(None, [table.subjects])]):
        raise InputError(f"{output} is an input, so it is not replaced by the scores.")
    model = pleass.load_model(model_path)
    design, value = model.design, _one("value", table.value)
    remembered = {"subject": design.subject, "time": design.time, "value": design.value}
    covariates = [covariate.name for covariate in design.covariates]
    labelled = [covariate.name for covariate in design.covariates if covariate.levels]
    cohort = _cohort(
        inputs, given(table), **remembered, covariates=covariates, categorical=labelled
    )
    if value is not None:
        check_variable(cohort, value, "obs")
        cohort = cohort.assign({design.value: cohort[value].variable})
    model.predict(cohort, level, interval).pleass.write(output, overwrite)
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
    """Fit four fifths of the PBC patients, and score the rest."""
    _check_plot(plot, overwrite)
    cohort = pleass.datasets.pbc_cohort()
    held_out = np.arange(cohort.sizes["subject"]) % 5 == 0
    model, test = pleass.fit(cohort.pleass.subset(~held_out)), cohort.pleass.subset(held_out)
    found = model.evaluate(test)
    errors = {
        "patients": int(found["n_subjects"]),
        "root_mean_squared_error": found["rmse"],
        "squared_error_over_that_of_the_mean": found["remspe"],
        "coverage_of_the_95%_interval": found["coverage"],
    }
    scores = model.predict(test).assign(ast=test["ast"]).pleass.to_dataframe().head(5)
    first = {
        f"patient {row.Index}": {
            "observed": row.ast,
            "predicted": row.prediction,
            "interval": [row.response_lower, row.response_upper],
        }
        for row in scores.itertuples()
    }
    _plot(model, plot, overwrite)
    about = {
        "task": "Predict a patient's last AST from their alkaline phosphatase over time.",
        "data": pleass.datasets.CREDIT,
    }
    return {
        "about": Summary("PBC demo", about),
        "": model.summary(),
        "held_out": Summary("Held-out patients", errors),
        "first_patients": Summary("The first of them", first),
    }
