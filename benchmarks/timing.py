"""Clocks, memory, and the stores that the speed benchmarks read."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import zarr

import pleass_dask as pleass

PLAIN = ("time", "value", "response", "rowsize")


def seconds(function, repeats=1):
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(functions, rounds):
    """Each function's least result. They take turns, so that a slow spell hits them all."""
    results = [[function() for function in functions] for _ in range(rounds)]
    return [min(own) for own in zip(*results, strict=True)]


def peak_megabytes():
    """This process's peak resident memory, as Linux reports it."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) // 1000


def in_new_process(function, *arguments):
    """Call a function where nothing earlier has raised the peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def warm_up():
    """Load the compiled kernels."""
    for smoother in ("likelihood", "face"):
        pleass.fit(pleass.simulate(100), smoother=smoother, cv=2)


def stored(folder, n, markers=1):
    """The path of a store of `n` simulated subjects, which is written if it is not there."""
    path = folder / f"cohort-{n}{f'-{markers}' * (markers > 1)}.zarr"
    if not path.exists():
        pleass.simulate(n, markers=markers).pleass.to_zarr(path)
    return path


def one_read(folder, n, repeats=5, markers=1):
    """The unit of time: zarr alone reads four plain arrays of this cohort into NumPy."""
    source = stored(folder, n, markers)
    paths = {name: folder / source.stem.replace("cohort", "plain") / name for name in PLAIN}
    for name, path in paths.items():
        if not path.exists():
            data = pleass.open_cohort(source)[name].values
            zarr.create_array(path, data=data, chunks=(500_000,))
    return seconds(lambda: [zarr.open_array(path)[:] for path in paths.values()], repeats)
