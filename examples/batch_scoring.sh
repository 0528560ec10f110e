#!/bin/sh
# Fit once from a registry's export, then score everyone as of a date.
# Usage: batch_scoring.sh [FOLDER] [DATE]. A real job would pass "$(date +%F)".
set -eu
mkdir -p "${1:-results}"
cd "${1:-results}"
tonight="${2:-1984-01-01}"

# Stand-in exports, from the PBC data with invented dates. Tonight's patients have no outcome.
python - <<'PYTHON'
import pandas as pd
from pleass_dask.datasets import pbcseq

trial = pbcseq()
joined = pd.Timestamp("1974-01-01") + pd.to_timedelta(10 * trial.id, "D")
trial["date"] = joined + pd.to_timedelta(trial.day, "D")
trial["left"] = joined + pd.to_timedelta(trial.futime, "D")
labs = trial.melt(["id", "date"], ["bili", "albumin", "protime"], "test")
people = trial.groupby("id").first()
labs[labs.id <= 250].to_csv("history.csv", index=False)
people.loc[:250, ["left", "status", "age"]].to_csv("outcomes.csv")
labs[labs.id > 250].to_csv("labs.csv", index=False)
people.loc[251:, ["age"]].to_csv("patients.csv")
PYTHON

pleass fit history.csv --subjects outcomes.csv --subject id --time date --marker test \
    --response left --status status --covariate age --family cox --event 2 --scale log \
    --lookback "3 years" --every "1 year" --horizon "2 years" -o liver.zarr --overwrite

# The nightly step. A failure exits with 1 and leaves the last scores as they were.
pleass predict liver.zarr labs.csv --subjects patients.csv --at "$tonight" --horizon "2 years" \
    -o scores.csv --overwrite --json > job.json
cat job.json
head -n 4 scores.csv
