#!/bin/sh
# A nightly job: append the new results to a store, check for drift, and score those at risk.
#
# Usage: batch_scoring.sh [FOLDER] [DATE]. A real job would pass "$(date +%F)".
# Exit code 0: scores.csv is tonight's.
#           3: the data has drifted. scores.csv is as it was, and tonight's are in to_review.csv.
#           1: a step failed. scores.csv is as it was, and running the job again is safe.
set -eu
mkdir -p "${1:-results}"
cd "${1:-results}"
tonight="${2:-2024-01-01}"
first_night=2023-12-01

# A stand-in for your database: a simulated clinic, where low albumin raises the risk of death.
[ -e labs.csv ] || python - <<'PYTHON'
import numpy as np
import pandas as pd

rng, n = np.random.default_rng(0), 500
joined, health = rng.uniform(0, 16, n), rng.normal(size=n)
left = joined + rng.exponential(6 * np.exp(0.5 * health))
who = np.repeat(np.arange(n), 40)
year = joined[who] + rng.exponential(0.5, (n, 40)).cumsum(axis=1).ravel()
albumin = rng.normal(4 + 0.3 * health[who], 0.2).round(2)
date, end = (np.datetime64("2010-01-01") + (365.25 * t).astype("m8[D]") for t in (year, left))
labs = pd.DataFrame({"id": who, "date": date, "test": "albumin", "value": albumin})
labs[date < end[who]].to_csv("labs.csv", index=False)
people = {"id": range(n), "died": end, "sex": rng.choice(["f", "m"], n)}
pd.DataFrame(people).to_csv("people.csv", index=False)
PYTHON

# Export the results between two dates, and the patients as they were known at the second.
export_tables() {
    python - "$1" "$2" <<'PYTHON'
import sys

import pandas as pd

since, until = sys.argv[1:]
labs, people = pd.read_csv("labs.csv"), pd.read_csv("people.csv")
labs[labs.date.between(since, until)].to_csv("new_labs.csv", index=False)
people.loc[people.died > until, "died"] = None
people[people.id.isin(labs.id[labs.date <= until])].to_csv("patients.csv", index=False)
PYTHON
}

# Once: store the history, and fit a model to it.
if [ ! -e model.zarr ]; then
    export_tables 1900-01-01 "$first_night"
    pleass ingest new_labs.csv --subjects patients.csv --subject id --time date --marker test \
        --response died --last-seen "$first_night" --covariate sex -o cohort.zarr --overwrite
    pleass fit cohort.zarr --covariate sex --family cox \
        --lookback "2 years" --every "6 months" --horizon "1 year" -o model.zarr
fi

# Each night. An export may overlap earlier ones, as no result is added twice.
export_tables "$first_night" "$tonight"
pleass append cohort.zarr new_labs.csv --subjects patients.csv --last-seen "$tonight" \
    --json > append.json

drift=0
pleass drift model.zarr cohort.zarr --at "$tonight" --json > drift.json || drift=$?
case $drift in
    0) scores=scores.csv ;;
    3) scores=to_review.csv; echo "The data differs from that of training: see drift.json." >&2 ;;
    *) exit "$drift" ;;
esac

pleass predict model.zarr cohort.zarr --at "$tonight" --only-at-risk -o "$scores" --overwrite
exit "$drift"
