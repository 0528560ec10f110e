"""A curve as the response: a known surface, and two real markers beside simple forecasts."""

import warnings

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import options, seeded, share_within, show
from benchmarks.markers import COVARIATES, read_stays

DEVIATIONS = np.array([2.0, 1.2, 0.7])
LEADING = np.array([[0.8, 0.2], [-0.5, 0.6], [0.5, -0.4]])
FAINT = np.array([[0.0, 0.0], [0.0, 0.0], [2.0, 0.8]])
"""How each of the predictor's scores moves each of the response's."""
OWN, NOISE = np.array([0.6, 0.4]), 0.5


def modes(time, count):
    """(time, mode): cosines, orthonormal on the unit interval."""
    return np.cos(np.pi * np.outer(time, range(count))) * np.sqrt([1, 2, 2][:count])


def two_curves(n, seed, surface=LEADING):
    """Marker x drives marker y, which has up to five visits. Also y's true scores, and the
    oracle's prediction of them from the same results of x."""
    rng = np.random.default_rng([seed, 27])
    driver = rng.normal(size=(n, 3)) * DEVIATIONS
    driven, tables = driver @ surface + rng.normal(size=(n, 2)) * OWN, []
    for name, scores, visits in [("y", driven, (0, 6)), ("x", driver, (4, 10))]:
        owner = np.repeat(np.arange(n), rng.integers(*visits, n))
        shapes = modes(time := rng.random(len(owner)), scores.shape[1])
        value = np.sum(shapes * scores[owner], axis=1) + NOISE * rng.normal(size=len(owner))
        tables.append(pd.DataFrame({"subject": owner, "time": time, "test": name, "value": value}))
    precision, right = np.tile(np.diag(DEVIATIONS**-2), (n, 1, 1)), np.zeros((n, 3, 1))
    np.add.at(precision, owner, shapes[:, :, None] * shapes[:, None] / NOISE**2)
    np.add.at(right[..., 0], owner, shapes * value[:, None] / NOISE**2)
    oracle = np.linalg.solve(precision, right)[..., 0] @ surface
    return pleass.from_dataframe(pd.concat(tables), marker="test"), driven, oracle


def simulated(seed):
    model = pleass.fit(two_curves(4_000, seed)[0], family="curve", response="y")
    (test, scores, oracle), times = two_curves(5_000, seed + 1_000), np.linspace(0.02, 0.98, 25)
    truth, found = scores @ modes(times, 2).T, model.forecast(test, times)
    beta = modes(model.beta.time, 3) @ LEADING @ modes(model.beta.response_time, 2).T
    least = np.mean((oracle @ modes(times, 2).T - truth) ** 2)
    figures = {
        "error / oracle's": float(((found.curve - truth) ** 2).mean() / least),
        "ReISEE": float(((model.beta - beta) ** 2).sum() / np.sum(beta**2)),
        "band's coverage": share_within(truth, found.lower, found.upper),
        "measurements' coverage": model.evaluate(test)["coverage"],
    }
    faint = two_curves(4_000, seed, FAINT)[0]
    for method in ("pls", "fpca"):
        curve = pleass.fit(faint, method, family="curve", response="y").cv_error.values
        enough = curve <= curve.min() + 0.02 * (curve[0] - curve.min())
        figures[f"faint signal: components of {method}"] = float(np.argmax(enough))
    return [{"subjects": 4_000} | figures]


def later_visits(cohort, name, landmark, covariates):
    """A row for each visit after the landmark, of the subjects who have one before it too."""
    roles = cohort.attrs.get("pleass_marker")
    wanted = cohort[roles].values == cohort[roles].pleass_markers.index(name) if roles else True
    row = np.repeat(np.arange(cohort.sizes["subject"]), cohort.rowsize.values)
    value = cohort["value" if roles else name].values
    visits = pd.DataFrame({"row": row, "time": cohort.time.values, "value": value})
    visits = visits[wanted & (visits.value > 0)]
    past = visits[visits.time <= landmark].groupby("row").value.agg(["last", "mean"])
    people = pd.get_dummies(cohort.pleass.to_dataframe()[covariates], drop_first=True, dtype=float)
    return (
        visits[visits.time > landmark]
        .join(past, "row")
        .join(people.reset_index(drop=True), "row")
        .dropna()
    )


def forecast_visits(model, cohort, rows, times):
    """The logarithms of the forecast and of its interval's ends, each at a subject's own time."""
    last = float(model.beta.response_time[-1])
    distinct, place = np.unique(np.minimum(times, last), return_inverse=True)
    found = model.forecast(cohort, distinct, unusable="skip")
    names = "curve", "response_lower", "response_upper"
    return [np.log(found[name].values[rows, place]) for name in names]


def compare(cohort, name, landmark, covariates):
    """Held-out fifths. Every method works on logarithms, and is judged on them."""
    visits = later_visits(cohort, name, landmark, covariates)
    visits[["value", "last", "mean"]] = np.log(visits[["value", "last", "mean"]])
    columns = visits.drop(columns=["row", "value"]).assign(one=1.0).to_numpy()
    scales = dict.fromkeys(pleass.cohort.schema.markers(cohort), "auto") | {name: "log"}
    arguments = {"response": name, "landmark": landmark, "covariates": covariates, "scale": scales}
    fold, parts = np.arange(cohort.sizes["subject"]) % 5, []
    for k in range(5):
        own = fold[visits.row] == k
        test, slopes = visits[own], np.linalg.lstsq(columns[~own], visits.value[~own])[0]
        errors = {"last value": test["last"], "regression": columns[own] @ slopes}
        for method, preset in {"pleass, readable": "readable", "pleass": None}.items():
            training, held_out = cohort.pleass.subset(fold != k), cohort.pleass.subset(fold == k)
            model = pleass.fit(training, family="curve", preset=preset, **arguments)
            errors[method], lower, upper = forecast_visits(
                model, held_out, test.row // 5, test.time
            )
        squares = pd.DataFrame(errors).sub(test.value, axis=0) ** 2
        parts.append(squares.assign(coverage=test.value.between(lower, upper)))
    means = pd.concat(parts).dropna().mean()
    return np.sqrt(means.drop("coverage")).to_dict() | {"coverage": means["coverage"]}


def main(argv=None):
    args = options(__doc__, 10, "icu").parse_args(argv)
    if args.repeats:
        found = seeded(args, simulated, [()], "subjects").agg(["min", "mean", "max"])
        show("A known surface", found.iloc[0].unstack(sort=False).rename_axis("figure"))
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        rows = {
            "Bilirubin in PBC": compare(pleass.datasets.pbc_study(), "bili", 730, ["age", "sex"])
        }
        if args.icu:
            rows["Creatinine in intensive care"] = compare(
                read_stays(args.icu), "Creatinine", 1440, COVARIATES
            )
    show("Root mean squared error of the logarithm", pd.DataFrame(rows).T.rename_axis("marker"))


if __name__ == "__main__":
    main()
