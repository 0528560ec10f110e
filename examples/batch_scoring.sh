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
tonight="${2:-1984-01-01}"
first_night=1983-12-01

# A stand-in for your database. It writes the results between two dates to new_labs.csv, and the
# patients as they were known at the second to patients.csv. Those still in care have not `left`.
export_tables() {
    [ -e labs.csv ] || pleass sample > /dev/null
    python - "$1" "$2" <<'PYTHON'
import sys

import pandas as pd

since, until = sys.argv[1:]
labs, people = pd.read_csv("labs.csv"), pd.read_csv("people.csv")
labs[labs.date.between(since, until)].to_csv("new_labs.csv", index=False)
people.loc[people.left > until, ["left", "fate"]] = None
people[people.id.isin(labs.id[labs.date <= until])].to_csv("patients.csv", index=False)
PYTHON
}

# Once: store the history, and fit a model to it.
if [ ! -e model.zarr ]; then
    export_tables 1900-01-01 "$first_night"
    set -- new_labs.csv --subjects patients.csv --subject id --time date --marker test \
        --response left --status fate --covariates age,sex
    pleass ingest "$@" -o cohort.zarr --overwrite
    pleass fit "$@" --last-seen "$first_night" --family cox --event died --scale log \
        --censoring alive --censoring censored \
        --lookback "3 years" --every "1 year" --horizon "2 years" -o model.zarr
fi

# Each night. An export may overlap earlier ones, as no result is added twice.
export_tables "$first_night" "$tonight"
pleass append cohort.zarr new_labs.csv --subjects patients.csv --json > append.json

drift=0
pleass drift model.zarr cohort.zarr --at "$tonight" --json > drift.json || drift=$?
case $drift in
    0) scores=scores.csv ;;
    3) scores=to_review.csv; echo "The data differs from that of training: see drift.json." >&2 ;;
    *) exit "$drift" ;;
esac

pleass predict model.zarr cohort.zarr --at "$tonight" --only-at-risk -o "$scores" --overwrite
exit "$drift"
