"""Random ordinary cohorts: are the fits finite, calibrated, and honest about their errors?

Each design draws a family, a size, an event rate, and whether it has rare levels, a site that
lacks a marker, a marker that many lack, sorted rows, groups, and weights.
"""

import warnings
from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import pleass_dask as pleass
from benchmarks.harness import options, repeat, show

FAMILIES = ("gaussian", "binomial", "poisson", "cox")
SAMPLE = 4_000
EFFECTS = {"age": 0.3, "treated": -0.4}
"""Given the true curves. `follower`, `noise` and `site` have none, nor have the markers b and c."""


@dataclass(frozen=True)
class Design:
    family: str
    size: int
    rate: float
    slope: float
    rare_levels: bool
    absent: str
    is_sorted: bool
    group_size: int
    weighted: bool
    one_marker: bool

    @classmethod
    def draw(cls, seed):
        rng, family = np.random.default_rng([seed, 22]), FAMILIES[seed % len(FAMILIES)]
        size = int(np.exp(rng.uniform(np.log(500), np.log(100_000))))
        weighted = rng.random() < 0.25
        # A design has at least 60 events, so 0.1% needs 60,000 subjects.
        rate = max(np.exp(rng.uniform(np.log(0.0005), np.log(0.5))), 0.001, 60 / size)
        return cls(
            family,
            size,
            rate,
            slope=rng.uniform(0.3, 1.0),
            rare_levels=rng.random() < 0.5,
            absent=rng.choice(["nowhere", "at one site", "at random"]),
            is_sorted=rng.random() < 0.5,
            group_size=rng.choice([1, 1, 4]),
            weighted=weighted,
            one_marker=rng.random() < 0.2,
        )


def results(rng, name, scores, measured):
    """Two to four noisy results of a straight curve, for each subject who is measured."""
    owner = np.repeat(np.arange(len(scores)), rng.integers(2, 5, len(scores)) * measured)
    time = rng.random(len(owner))
    curve = scores[owner, 0] + scores[owner, 1] * np.sqrt(3) * (2 * time - 1)
    value = curve + rng.normal(0, 0.7, len(owner))
    return pd.DataFrame({"subject": owner, "time": time, "test": name, "value": value})


def outcomes(rng, design, eta, luck):
    """The response and the status. Subjects with equal `luck`, which is uniform, fare alike."""
    from scipy.stats import nbinom, norm

    def shifted(mean):
        return eta + brentq(lambda shift: mean(eta + shift).mean() - design.rate, -30, 10)

    if design.family == "gaussian":
        return {"y": eta + norm.ppf(luck)}
    if design.family == "binomial":
        return {"y": luck < expit(shifted(expit))}
    if design.family == "poisson":
        return {"y": nbinom.ppf(luck, 2, 2 / (2 + np.exp(shifted(np.exp))))}
    wait = -np.log1p(-luck) / np.exp(shifted(lambda eta: -np.expm1(-np.exp(eta))))
    end = np.minimum(rng.uniform(0, 5, len(eta)), 1)
    return {"y": 1 + np.minimum(wait, end), "status": wait < end}


def cohort_of(design, seed):
    """A group's subjects share their covariates, their curves, and half the time their luck."""
    rng, n = np.random.default_rng([seed, 23]), design.size
    group = np.arange(n) // design.group_size
    count = group[-1] + 1
    small = max(0.004, 3 / count) if design.rare_levels else 0.15
    site = rng.choice(list("abcdef"), count, p=[(1 - 2 * small) / 4] * 4 + [small] * 2)
    site = np.sort(site)[group] if design.is_sorted else site[group]
    scores = (rng.normal(size=(3, count, 2)) * [1, 0.5])[:, group]
    scores[1] = 0.6 * scores[0] + 0.8 * scores[1]
    scores[0, :, 0] += 0.5 * (site == "b")
    level, own = scores[0, :, 0], rng.normal(size=(3, count))[:, group]
    people = pd.DataFrame({"subject": np.arange(n), "group": group, "site": site})
    people = people.assign(age=0.5 * level + own[0], follower=0.7 * level + 0.7 * own[1])
    people = people.assign(noise=own[2], treated=1.0 * (rng.random(count) < 0.4)[group])
    eta = design.slope * level + people[list(EFFECTS)].to_numpy() @ list(EFFECTS.values())
    luck = np.where(rng.random(n) < 0.5, rng.random(count)[group], rng.random(n))
    people = people.assign(**outcomes(rng, design, eta, luck))
    has_a = {"nowhere": site != "", "at one site": site != "c", "at random": rng.random(n) < 0.6}
    measured = [has_a[design.absent], np.ones(n, bool), rng.random(n) < max(0.01, 60 / n)]
    table = pd.concat(results(rng, *each) for each in zip("abc", scores, measured, strict=True))
    if design.weighted:  # Those with a low outcome are sampled less often.
        outcome = people.status if design.family == "cox" else people.y
        people["weight"] = np.where(outcome > outcome.median(), 1.0, 3.0)
        people = people[rng.random(n) < 1 / people.weight]
        table = table[table.subject.isin(people.subject)]
    roles = {name: name for name in ("status", "weight") if name in people}
    roles |= {"group": "group"} if design.group_size > 1 else {}
    covariates = [*EFFECTS, "follower", "noise", "site"]
    cohort = pleass.from_dataframe(
        table, subjects=people, marker="test", response="y", covariates=covariates, **roles
    )
    return cohort, covariates


def predicted_over_observed(model, cohort):
    """Events in training. For a time, each subject's hazard is taken up to its own end."""
    weight = cohort["weight"].values if "weight" in cohort else np.ones(cohort.sizes["subject"])
    if model.family != "cox":
        return weight @ model.predict(cohort).prediction.values / (weight @ cohort.y.values)
    times = np.linspace(1, float(cohort.y.max()), 21)
    hazard = -np.log1p(-model.risk(cohort, times).risk.values)
    place = np.interp(cohort.y, times, np.arange(21.0)).clip(0, 19.999)
    rows, cell = np.arange(len(place)), place.astype(int)
    own = hazard[rows, cell] + (place - cell) * (hazard[rows, cell + 1] - hazard[rows, cell])
    return weight @ own / (weight @ cohort.status.values)


def judge(seed):
    """One row for the design, and one for each effect and idle marker."""
    design = Design.draw(seed)
    (cohort, covariates), about = cohort_of(design, seed), vars(design) | {"seed": seed}
    arguments = {"landmark": 1} if design.family == "cox" else {}
    arguments |= {"value": "a"} if design.one_marker else {}
    try:
        with dask.config.set({"pleass.sample-size": SAMPLE}), warnings.catch_warnings():
            warnings.simplefilter("error", pleass.ConvergenceWarning)
            warnings.simplefilter("error", RuntimeWarning)
            model = pleass.fit(cohort, family=design.family, covariates=covariates, **arguments)
    except Exception as error:
        return [about | {"failed": True, "error": repr(error)}]
    rows = [about | {"failed": False}]
    for name, row in model.covariate_table().iterrows():
        truth = EFFECTS.get(name, 0.0)
        found = {"covered": float(row.lower <= truth <= row.upper), "name": name}
        found |= {"z": (row.effect - truth) / row.stderr}
        rows.append(
            about | found | ({"ratio": row.effect / truth} if truth else {"p": row.p_value})
        )
    for name, facts in model.summary()["markers"].items():
        rows += [about | {"name": name, "marker p": facts["p_value"]}] * (name != "a")
    if design.family != "gaussian":
        seen = cohort.pleass.subset(model.predict(cohort, unusable="skip").n_used > 0)
        in_training = cohort if "factor" in model.to_dataset() else seen
        rows[0]["events"] = predicted_over_observed(model, in_training)
    return rows


def main(argv=None):
    args = options(__doc__, 240).parse_args(argv)
    found = repeat(judge, [(seed,) for seed in range(args.repeats)], args.workers)
    by_family = found.groupby("family", sort=False)

    def significant(p):
        return np.mean(p.dropna() < 0.05)

    figures = {
        "designs": by_family.failed.count(),
        "failed": by_family.failed.sum().astype(int),
        "coverage": by_family.covered.mean(),
        "effect / truth": by_family.ratio.median(),
        "idle covariates: p < 0.05": by_family.p.agg(significant),
        "idle markers: p < 0.05": by_family["marker p"].agg(significant),
        "predicted / observed: least": by_family.events.min(),
        "most": by_family.events.max(),
    }
    show("Random designs", pd.DataFrame(figures))
    return found


if __name__ == "__main__":
    main()
