"""The presets beside gradient boosting on four real tasks, and where trees should not help."""

import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks import rival, survival
from benchmarks.harness import options, show
from benchmarks.markers import three_markers
from benchmarks.tasks import TASKS

PRESETS = ("readable", "best")
SEARCH = [
    {"num_leaves": leaves, "min_data_in_leaf": least, "learning_rate": 0.05}
    for leaves, least in product((7, 15, 31), (20, 80))
]


def tuned_settings(table, y, objective, groups):
    """The best of a small search, with the rounds that suit a held-out quarter of the groups."""
    import lightgbm

    held_out = np.unique(groups, return_inverse=True)[1] % 4 == 0
    training = lightgbm.Dataset(
        table[~held_out], y[~held_out], params={"feature_pre_filter": False}
    )
    validation = training.create_valid(table[held_out], y[held_out], params=training.params)
    tried = []
    for own in SEARCH:
        settings = rival.SETTINGS | own | {"objective": objective}
        stop = lightgbm.early_stopping(50, verbose=False)
        booster = lightgbm.train(settings, training, 1_000, [validation], callbacks=[stop])
        (loss,) = booster.best_score["valid_0"].values()
        tried.append((loss, own | {"num_iterations": booster.best_iteration * 4 // 3}))
    return min(tried, key=lambda pair: pair[0])[1]


def fit_rival(task, tune):
    table, y = rival.summaries(task.training, task.covariates), task.training[task.response].values
    objective = "binary" if task.family == "binomial" else "l2"
    more = tuned_settings(table, y, objective, task.training.subject.values) if tune else {}
    booster = rival.train(table, y, objective, **more)
    return lambda: booster.predict(rival.summaries(task.test, task.covariates))


def fit_preset(task, preset):
    model = task.fit(preset=preset)
    return lambda: model.predict(task.test).prediction.values


def worst_decile(task, risk):
    """The largest gap between a tenth's risk and its rate. A task that sampled its training
    subjects by their outcome has no right rate."""
    events = task.test[task.response].values
    if (
        task.family != "binomial"
        or abs(task.training[task.response].mean() / events.mean() - 1) > 1
    ):
        return np.nan
    return max(abs(np.mean((risk - events)[own])) for own in np.array_split(np.argsort(risk), 10))


def real_tasks(folder):
    methods = {
        "rival": partial(fit_rival, tune=False),
        "rival, tuned": partial(fit_rival, tune=True),
    }
    methods |= {preset: partial(fit_preset, preset=preset) for preset in PRESETS}
    rows = []
    for name, make in TASKS.items():
        for task, (method, fit) in product(make(folder), methods.items()):
            start = time.perf_counter()
            predict, seconds = fit(task), time.perf_counter() - start
            predicted = predict()
            figures = {"score": task.score(predicted), "worst": worst_decile(task, predicted)}
            rows.append({"task": name, "method": method, "seconds": seconds} | figures)
    found = pd.DataFrame(rows).groupby(["task", "method"], sort=False)
    show("Held-out scores", found.score.mean().unstack(sort=False), 4)
    show("The worst decile of risk", found.worst.max().unstack(sort=False).dropna())
    show("Seconds for a fit", found.seconds.mean().unstack(sort=False), 1)


def linear_truth(repeats):
    """Each preset's error over the plain fit's, where effects are linear."""
    rows = []
    for seed in range(repeats):
        training, test = three_markers(4_000, seed), three_markers(20_000, seed + 1_000)
        errors = {
            own: pleass.fit(training, preset=own).evaluate(test)["mse"] for own in (None, *PRESETS)
        }
        rows.append({preset: errors[preset] / errors[None] for preset in PRESETS})
    show("A linear truth: error over the plain fit's", pd.DataFrame(rows).agg(["mean", "max"]))


def small_cohorts(folder, repeats):
    """Random subsets of 300, each tested on the rest of its cohort."""
    study = survival.fatty_liver(folder)
    rows = [survival.on_subset(*study, 300, seed) for seed in range(repeats)]
    show("Fatty liver, trained on 300: concordance", pd.DataFrame(rows).agg(["mean", "sem"]))


def main(argv=None):
    args = options(__doc__, 3, "data").parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=pleass.DataWarning):
        pleass.fit(three_markers(3_000, 0), preset="best")  # Compile first.
        if args.data:
            real_tasks(args.data)
            small_cohorts(args.data, 4 * args.repeats)
        linear_truth(args.repeats)


if __name__ == "__main__":
    main()
