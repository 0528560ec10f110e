"""What a program can call, as plain values that a release's record is compared with."""

import inspect
import pkgutil

import numpy as np
import typer

import pleass_dask as pleass
from pleass_cli.main import app


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(path):
    """The parameters of what a dotted name stands for; None for what takes none of its own."""
    found = pkgutil.resolve_name(path)
    is_error = inspect.isclass(found) and issubclass(found, Exception)
    return parameters(found) if callable(found) and not is_error else None


def commands():
    """For each command, its flags and arguments: how many values each takes, and its default."""
    return {
        name: {
            flag: [p.nargs, p.multiple, p.required, None if p.required else p.default]
            for p in command.params
            for flag in p.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def answers(model, cohort):
    """The numbers that a model gives for the PBC study, by name."""
    few = cohort.pleass.subset(slice(12))
    found = {
        "predict": model.predict(few).to_dataarray(),
        "wald": model.predict(few, 0.8, "wald").to_dataarray(),
        "explain": model.explain(few),
        "transform": model.transform(few),
        "reconstruct": model.reconstruct(few, [0, 500]).curve,
        "slopes": model.reconstruct(few, [0, 500], derivative=1).upper,
        "band": model.beta_band().to_dataarray(),
        "table": model.covariate_table(),
        "effect": model.effect("bili", [0.5, 3]),
        "importance": model.importance,
        "counts": model.count_effects,
        "covariance": model.covariance[..., ::5, ::5],
    }
    if model.family == "cox":
        found["risk"] = model.risk(few, [1500, 3000])[["risk", "lower", "upper"]].to_dataarray()
    return {name: np.asarray(numbers, float) for name, numbers in found.items()}


def later_answers(model, cohort):
    """The same for a model of windows, or of a curve."""
    few = cohort.pleass.subset(slice(12))
    if model.family == "curve":
        return {"forecast": model.forecast(few, [1500, 2500]).to_dataarray().values}
    risk = model.risk(few, [365, 1095], at=730)
    found = {
        "predict": model.predict(few, at="last").prediction,
        "risk": risk[["risk", "lower", "upper"]].to_dataarray(),
        "time_left": model.time_left(few, at="visits")[
            ["median", "restricted_mean"]
        ].to_dataarray(),
        "explain": model.explain(few, at=730),
        "markers": model.marker_table()[["effect", "stderr", "p_value", "importance"]],
        "concordance": model.evaluate(cohort, at=[365, 730])["concordance_within_moments"],
    }
    return {name: np.asarray(numbers, float) for name, numbers in found.items()}


def windows_of(cohort):
    """The yearly windows of some of the PBC study, as numbers by name."""
    cut = pleass.windows(cohort.pleass.subset(slice(12)), 1825, every=365, horizon=1095)
    names = "subject", "moment", "rowsize", "time", "bili", "futime", "status"
    return {name: np.asarray(cut[name], float) for name in names}
