"""`dataset.pleass`: what can be done with a cohort, or with a model's results."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pleass_dask.cohort import cohort_store, partitions, subsets
from pleass_dask.cohort.storage.places import Options, Path
from pleass_dask.cohort.storage.zarr_store import write_store
from pleass_dask.fitting import fit
from pleass_dask.io import long_table
from pleass_dask.io.tables import writer
from pleass_dask.model import Model, cohort_summary, scored_windows
from pleass_dask.report.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@xr.register_dataset_accessor("pleass")  # type: ignore[no-untyped-call]
class PleassAccessor:
    """Available as `.pleass` on every `xarray.Dataset` once the package is imported.

    Args:
        dataset: A cohort, or a model's results. xarray passes it.

    Examples:
        >>> import pleass_dask as pleass
        >>> pleass.simulate(100).pleass.subset(slice(10)).sizes["subject"]
        10
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def partition(self, n_partitions: int | None = None) -> xr.Dataset:
        """Divide the cohort into partitions of whole subjects, with about equally many visits.

        Args:
            n_partitions: How many. By default the setting `pleass.partition-size` decides.

        Returns:
            The same cohort as Dask arrays, with one chunk for each partition.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.from_lists([[1, 2], [1, 3]], [[5, 6], [7, 8]])
            >>> cohort.pleass.partition(2).time.chunks
            ((2, 2),)
        """
        return partitions.partition(self._dataset, n_partitions)

    def subset(self, mask_or_positions: Any) -> xr.Dataset:
        """Select subjects together with their visits, which `isel` and `sel` do not.

        Args:
            mask_or_positions: A boolean for each subject, positions, or a slice. To select by id,
                pass `cohort.subject.isin(ids)`.

        Returns:
            A cohort of those subjects, in the order given. It is lazy if this one is.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.from_lists([[1, 2], [3]], [[5, 6], [7]])
            >>> cohort.pleass.subset([1]).value.values.tolist()
            [7.0]
        """
        return subsets.subset(self._dataset, mask_or_positions)

    def fit(self, *args: Any, **kwargs: Any) -> Model:
        """Fit a model to this cohort.

        Args:
            *args: The arguments of `pleass_dask.fit` that follow the cohort.
            **kwargs: Its keyword arguments.

        Returns:
            The fitted model.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.simulate(100).pleass.fit(n_components=2).n_components
            2
        """
        return fit(self._dataset, *args, **kwargs)

    def summary(self) -> Summary:
        """Describe the cohort, to check it before a fit.

        Returns:
            A mapping that prints as tables. It has the cohort's sizes; each variable's range,
            missing values and suspected errors; and each marker's quantiles and skew, from a
            sample.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.simulate(100).pleass.summary()["n_subjects"]
            100
        """
        return cohort_summary.of_cohort(self._dataset)

    def plot(self, value: str | None = None) -> "Figure":
        """Draw some subjects' trajectories, beside the pairs of times that are seen together.

        Args:
            value: The marker to draw, if the cohort has several.

        Returns:
            A matplotlib figure.

        Examples:
            >>> import pleass_dask as pleass
            >>> type(pleass.simulate(100).pleass.plot()).__name__
            'Figure'
        """
        from pleass_dask.plots import cohort_overview

        return cohort_overview(self._dataset, value)

    def to_zarr(
        self, path: Path, overwrite: bool = False, *, storage_options: Options = None
    ) -> None:
        """Store a cohort or results: whole, or not at all.

        Args:
            path: A folder or an fsspec URL.
            overwrite: Whether to replace an earlier output.
            storage_options: Passed to fsspec.

        Examples:
            >>> import tempfile
            >>> import pleass_dask as pleass
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     pleass.simulate(100).pleass.to_zarr(f"{folder}/cohort.zarr")
            ...     pleass.open_cohort(f"{folder}/cohort.zarr").sizes["subject"]
            100
        """
        if "obs" in self._dataset.dims:
            cohort_store.write_cohort(self._dataset, path, overwrite, storage_options)
        else:
            write_store(
                scored_windows.for_store(self._dataset), "scores", path, overwrite, storage_options
            )

    def to_dataframe(self) -> pd.DataFrame:
        """Load the variables that have one value per subject.

        Returns:
            A pandas table indexed by id. Windows' `moment` comes first, as dates if the times are
            on the calendar.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.simulate(100)[["response", "eta"]].pleass.to_dataframe().shape
            (100, 2)
        """
        return writer.to_dataframe(scored_windows.for_table(self._dataset))

    def to_long(self) -> pd.DataFrame:
        """Load the cohort as a table with a row per result, which `from_dataframe` reads back.

        A cohort with a column per marker keeps those columns, and so has a row per visit. A subject
        with no results has no row.

        Returns:
            A pandas table of the id, the time, the results and each subject's variables, under the
            names that they were read from. On the calendar, the time, `known_at`, the entry and the
            end of follow-up are dates, in UTC if they had offsets.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.from_lists([[1, 2], [3]], [[5, 6], [7]]).pleass.to_long()
               subject  time  value
            0        0   1.0    5.0
            1        0   2.0    6.0
            2        1   3.0    7.0
        """
        return long_table.to_long(self._dataset)

    def write(
        self, path: Path, overwrite: bool = False, *, storage_options: Options = None
    ) -> None:
        """Stream results to a file or a folder: whole, or not at all.

        In text files, an id that a spreadsheet would run as a formula gets a leading apostrophe.

        Args:
            path: Ends in `.csv`, `.csv.gz`, `.tsv`, `.parquet` or `.zarr`. A path that ends in a
                slash becomes a folder of Parquet parts, which the workers write.
            overwrite: Whether to replace an earlier output.
            storage_options: Passed to fsspec.

        Examples:
            >>> import tempfile
            >>> import pandas as pd
            >>> import pleass_dask as pleass
            >>> results = pleass.simulate(100)[["response"]]
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     results.pleass.write(f"{folder}/results.csv")
            ...     pd.read_csv(f"{folder}/results.csv").columns.tolist()
            ['subject', 'response']
        """
        is_store = writer.check_output(path, overwrite, storage_options) == ".zarr"
        prepare = scored_windows.for_store if is_store else scored_windows.for_table
        writer.write(prepare(self._dataset), path, overwrite, storage_options)
