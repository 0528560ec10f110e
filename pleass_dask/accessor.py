"""`dataset.pleass`: what can be done with a cohort, or with a model's results."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pleass_dask.cohort import cohort_store, partitions, subsets
from pleass_dask.cohort.storage.places import Options, Path
from pleass_dask.cohort.storage.zarr_store import write_store
from pleass_dask.fitting import fit
from pleass_dask.io.tables import writer
from pleass_dask.model import Model, cohort_summary, scored_windows
from pleass_dask.report.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@xr.register_dataset_accessor("pleass")  # type: ignore[no-untyped-call]
class PleassAccessor:
    """Available as `.pleass` on every `xarray.Dataset` once the package is imported."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def partition(self, n_partitions: int | None = None) -> xr.Dataset:
        """The cohort, lazy, in partitions of whole subjects with about equally many visits.

        By default the setting `pleass.partition-size` decides their number.
        """
        return partitions.partition(self._dataset, n_partitions)

    def subset(self, mask_or_positions: Any) -> xr.Dataset:
        """The subjects that a mask, positions or a slice picks, with their visits."""
        return subsets.subset(self._dataset, mask_or_positions)

    def fit(self, *args: Any, **kwargs: Any) -> Model:
        """Fit a model. The arguments are those of `pleass_dask.fit`."""
        return fit(self._dataset, *args, **kwargs)

    def summary(self) -> Summary:
        """The cohort's sizes; each variable's range, missing values and suspected errors; and
        each marker's quantiles and skew, from a sample."""
        return cohort_summary.of_cohort(self._dataset)

    def plot(self, value: str | None = None) -> "Figure":
        """Some subjects' trajectories, beside the pairs of times that are seen together."""
        from pleass_dask.plots import cohort_overview

        return cohort_overview(self._dataset, value)

    def to_zarr(
        self, path: Path, overwrite: bool = False, *, storage_options: Options = None
    ) -> None:
        """Store a cohort or results, in a folder or at an fsspec URL: whole, or not at all."""
        if "obs" in self._dataset.dims:
            cohort_store.write_cohort(self._dataset, path, overwrite, storage_options)
        else:
            write_store(
                scored_windows.for_store(self._dataset), "scores", path, overwrite, storage_options
            )

    def to_dataframe(self) -> pd.DataFrame:
        """The variables that have one value per subject, as a pandas table indexed by id.

        Windows' `moment` comes first, as dates if the times are on the calendar.
        """
        return writer.to_dataframe(scored_windows.for_table(self._dataset))

    def write(
        self, path: Path, overwrite: bool = False, *, storage_options: Options = None
    ) -> None:
        """Stream results to `.csv`, `.csv.gz`, `.tsv`, `.parquet` or `.zarr`: whole, or not at all.

        A path that ends in a slash becomes a folder of Parquet parts, which the workers write.
        In text files, an id that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        is_store = writer.check_output(path, overwrite, storage_options) == ".zarr"
        results = (scored_windows.for_store if is_store else scored_windows.for_table)(
            self._dataset
        )
        writer.write(results, path, overwrite, storage_options)
