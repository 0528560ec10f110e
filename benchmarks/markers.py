"""Several markers: a simulation with a known truth, and intensive care beside gradient boosting."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import options, seeded, share_within, show
from benchmarks.timing import seconds
from pleass_dask.cohort.simulation import EIGENVALUES, eigenfunctions

CORRELATION = np.array([[1, 0.7, 0.3], [0.7, 1, 0.3], [0.3, 0.3, 1]])
WEIGHTS = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0], [1, -1, 0, 0, 0, 0]])
VISITS = {"a": (1, 4), "b": (3, 7), "c": (0, 5)}
COVARIATES = ["age", "male", "unit"]


def three_markers(n, seed):
    """A cohort with the true `eta`, and the `oracle`'s prediction from the same results."""
    rng, covariance = (
        np.random.default_rng([seed, 5]),
        np.kron(CORRELATION, np.diag(EIGENVALUES[:6])),
    )
    scores = rng.normal(size=(n, 18)) @ np.linalg.cholesky(covariance).T
    precision, right, tables = np.tile(np.linalg.inv(covariance), (n, 1, 1)), np.zeros((n, 18)), []
    for k, (name, (fewest, most)) in enumerate(VISITS.items()):
        own, owner = (
            slice(6 * k, 6 * k + 6),
            np.repeat(np.arange(n), rng.integers(fewest, most + 1, n)),
        )
        modes = eigenfunctions(time := rng.random(len(owner)))[:, :6]
        value = np.sum(modes * scores[owner, own], axis=1) + 6 * rng.normal(size=len(owner))
        np.add.at(precision[:, own, own], owner, modes[:, :, None] * modes[:, None] / 36)
        np.add.at(right[:, own], owner, modes * value[:, None] / 36)
        tables.append(pd.DataFrame({"subject": owner, "time": time, "value": value, "test": name}))
    eta, oracle = (
        scores @ WEIGHTS.ravel(),
        np.linalg.solve(precision, right[..., None])[..., 0] @ WEIGHTS.ravel(),
    )
    people = pd.DataFrame({"subject": range(n), "response": eta + 7 * rng.normal(size=n)})
    cohort = pleass.from_dataframe(
        pd.concat(tables), subjects=people, marker="test", response="response"
    )
    return cohort.assign(eta=("subject", eta), oracle=("subject", oracle))


def simulated(seed):
    model, test = pleass.fit(three_markers(4_000, seed)), three_markers(20_000, seed + 1_000)
    beta, band = WEIGHTS @ eigenfunctions(model.beta.time)[:, :6].T, model.beta_band()
    found, scored = model.evaluate(test), model.predict(test)
    figures = {
        "error / oracle's": found["mse"] / float(((test.response - test.oracle) ** 2).mean()),
        "ReISEE": float(((model.beta - beta) ** 2).sum() / np.sum(beta**2)),
        "response coverage": found["coverage"],
        "mean coverage": share_within(test.eta, scored.mean_lower, scored.mean_upper),
        "band coverage": share_within(beta, band.lower, band.upper),
    }
    return [{"markers": 3} | figures]


def read_stays(folder):
    """The cohort, straight from the raw files."""
    return pleass.read_table(
        folder / "icu_results.parquet", subjects=folder / "icu_stays.csv", missing="-1",
        subject="id", time="minute", value="value", marker="variable",
        response="died", covariates=[*COVARIATES, "set"], categorical="unit",
    ).compute()  # fmt: skip


def fit_stays(cohort, effects):
    settings = {"scale": "auto", "visit_counts": True, "effects": effects}
    return pleass.fit(cohort, family="binomial", covariates=COVARIATES, **settings)


def summaries(results, stays):
    """What a practitioner would boost on."""
    kinds = ["first", "last", "min", "max", "mean", "std", "count"]
    table = results[results.value != -1].groupby(["id", "variable"]).value.agg(kinds).unstack()
    table.columns = [" ".join(names) for names in table.columns]
    return stays[COVARIATES].replace(-1, np.nan).join(table)


def boosted(table, died):
    from lightgbm import LGBMClassifier

    model = LGBMClassifier(n_estimators=500, num_leaves=15, learning_rate=0.025, verbose=-1)
    return model.fit(table, died)


def on_last_values(table, died):
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import QuantileTransformer

    scale = QuantileTransformer(output_distribution="normal", random_state=0)
    steps = scale, SimpleImputer(add_indicator=True), LogisticRegression(C=0.1, max_iter=1_000)
    return make_pipeline(*steps).fit(table, died)


def intensive_care(folder):
    from sklearn.metrics import roc_auc_score

    cohort, results = read_stays(folder), pd.read_parquet(folder / "icu_results.parquet")
    stays = pd.read_csv(folder / "icu_stays.csv", index_col="id").sort_index()
    table = summaries(results, stays)
    last = pd.get_dummies(
        table.filter(regex="^(last |age|male|unit)"), columns=["unit"], dtype=float
    )
    risks = pd.DataFrame({"SAPS-I": stays.saps.astype(float)})
    for trained_on in "ab":
        training = (stays.set == trained_on).to_numpy()
        for effects in ("linear", "additive"):
            model = fit_stays(cohort.pleass.subset(training), effects)
            scored = model.predict(cohort.pleass.subset(~training), unusable="skip")
            risks.loc[~training, f"pleass, {effects}"] = scored.prediction.values
        for name, fit, own in [
            ("LightGBM on summaries", boosted, table),
            ("Logistic on last values", on_last_values, last),
        ]:
            risks.loc[~training, name] = fit(own[training], stays.died[training]).predict_proba(
                own[~training]
            )[:, 1]
    risks, rows = risks.dropna(), {}  # All are judged on the stays whose sex is known.
    for name, risk in risks.items():
        died, sets = stays.died[risk.index], stays.set[risk.index]
        aucs = [roc_auc_score(died[sets == s], risk[sets == s]) for s in "ba"]

        def worst(risk, died=died):
            return (
                (risk - died[risk.index])
                .groupby(pd.qcut(risk.rank(method="first"), 10), observed=True)
                .mean()
                .abs()
                .max()
            )

        gaps = (
            [np.nan] * 2
            if name == "SAPS-I"
            else [worst(risk), max(worst(risk[sets == s]) for s in "ab")]
        )
        rows[name] = [*aucs, np.mean(aucs), *gaps]
    names = [
        "trained on a",
        "trained on b",
        "mean AUROC",
        "worst decile",
        "worst decile in one set",
    ]
    show("Intensive care", pd.DataFrame(rows, names).T.rename_axis("method"))
    times = {
        f"pleass, {e}": seconds(partial(fit_stays, cohort, e), 2) for e in ("linear", "additive")
    }
    times["summaries and LightGBM"] = seconds(
        lambda: boosted(summaries(results, stays), stays.died), 2
    )
    ratios = pd.DataFrame({"seconds": times}).assign(ratio=lambda t: t.seconds / t.seconds.iloc[-1])
    show("A fit to all 8,000 stays", ratios.rename_axis("method"), 1)


def main(argv=None):
    args = options(__doc__, 10, "icu").parse_args(argv)
    if args.repeats:
        found = seeded(args, simulated, [()], "markers").agg(["min", "mean", "max"])
        show("The simulation", found.iloc[0].unstack(sort=False).rename_axis("figure"))
    if args.icu:
        with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
            intensive_care(args.icu)


if __name__ == "__main__":
    main()
