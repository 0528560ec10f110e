#!/bin/sh
# Fit once from a registry's export, then score each new batch. Usage: batch_scoring.sh [FOLDER]
set -eu
mkdir -p "${1:-results}"
cd "${1:-results}"

# Two stand-in exports, from the PBC data. The new batch has no response.
python -c "
from pleass_dask.datasets import pbc
visits = pbc()
visits[visits.id <= 250].to_csv('history.csv', index=False)
visits[visits.id > 250].drop(columns='ast').to_csv('tonight.csv', index=False)
"

pleass fit history.csv --subject id --time day --value alk_phos --response ast \
    -o liver.zarr --overwrite

# The nightly step. A failure exits with 1 and leaves the last scores as they were.
pleass predict liver.zarr tonight.csv -o scores.csv --overwrite --json > report.json
cat report.json
head -n 4 scores.csv
