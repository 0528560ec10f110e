"""What every model records, beside the results of its own kind."""

import json
from dataclasses import asdict
from importlib.metadata import version

import xarray as xr

from pleass_dask.core.entries import Entries
from pleass_dask.design import Design
from pleass_dask.design.survey import OUTSIDE, Survey
from pleass_dask.fitting.arguments import Request
from pleass_dask.fitting.reading import Reader
from pleass_dask.labelled import as_dataset


def label_model(
    entries: Entries,
    request: Request,
    design: Design,
    survey: Survey,
    reader: Reader,
    advice: dict[str, str],
) -> xr.Dataset:
    """The whole dataset of a model."""
    dataset, census, options = as_dataset(entries), reader.census, request.options
    outside, grid = survey.counts[OUTSIDE], (design.grid, {"long_name": design.time_label})
    if design.status and design.response:
        last = survey.extents[design.response.name].highest
        dataset = dataset.assign_attrs(follow_up_end=min(last, design.horizon or last))
    times = {name: (name, *grid) for name in ("time", "time_other") if name in dataset.dims}
    return dataset.assign_coords(times).assign_attrs(
        version=version("pleass-dask"),
        method=options.method,
        cv="loo" if options.cv == "loo" else reader.n_folds,
        smoother=request.smoother.name,
        family=request.family.name,
        design=design.to_json(),
        converged=int(not json.loads(entries["unsettled"])),
        options=json.dumps(asdict(options), default=int),
        left_out=json.dumps(survey.causes),
        n_subjects=census.subjects,
        n_visits=census.visits,
        share_outside=outside / (survey.counts["visits"] + outside),
        set_aside=json.dumps(dict(sorted(census.set_aside.counts.items()))),
        scale_advice=json.dumps(advice),
    )
