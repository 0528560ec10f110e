"""Settings, which live in `dask.config` under `pleass`."""

import dask

from pleass_dask.errors import require_count

DEFAULTS = {
    "partition-size": 1_200_000,
    "sample-size": 20_000,
    "progress": False,
    "progress-delay": 0.0,
}
dask.config.update_defaults({"pleass": DEFAULTS})


def count(name: str, least: int = 1) -> int:
    """A setting that is a whole number."""
    value = dask.config.get(f"pleass.{name}")
    require_count(f"The setting pleass.{name}", value, least)
    return int(value)


def show_progress() -> bool:
    """Whether long work draws a bar on stderr."""
    return bool(dask.config.get("pleass.progress"))


def partitions_for(rows: int) -> int:
    """How many partitions hold this many visits and subjects; even, to share out well."""
    needed = -(-rows // count("partition-size"))
    return needed + needed % 2 if needed > 1 else 1
