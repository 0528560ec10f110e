"""Speed on `distributed`: a second worker, and ten times the subjects."""

import shutil
from contextlib import nullcontext
from functools import partial

import dask
import pandas as pd
from distributed import SchedulerPlugin

import pleass_dask as pleass
from benchmarks.harness import local_client, show
from benchmarks.timing import in_new_process, in_turns, peak_megabytes, seconds, stored, warm_up


class GraphSizes(SchedulerPlugin):
    """Notes the number of tasks in each graph."""

    def __init__(self):
        self.sizes = []

    def update_graph(self, scheduler, *, tasks, **_):
        self.sizes.append(len(tasks))


def warm_worker():
    with dask.config.set(scheduler="sync"):
        warm_up()


def on_cluster(path):
    """Fit and score a store. The client's memory includes the scheduler's."""
    warm_up()
    with local_client(2, memory_limit="2GB") as client:
        client.run(warm_worker)
        client.cluster.scheduler.add_plugin(graphs := GraphSizes())
        cohort, models, row = pleass.open_cohort(path), {}, {}
        for name in ("lls", "likelihood"):
            row[f"fit {name} (s)"] = seconds(
                lambda name=name: models.update({name: pleass.fit(cohort, smoother=name)})
            )
        scored, output = models["likelihood"].predict(cohort), path.with_suffix(".scores.zarr")
        row["score to zarr (s)"] = seconds(lambda: scored.pleass.write(output, True))
        shutil.rmtree(output)
        row["largest graph (tasks)"] = max(graphs.sizes)
        row["worker (MB)"] = max(client.run(peak_megabytes).values())
        return row | {"client (MB)": peak_megabytes()}


def _fits(path, workers):
    warm_up()
    with local_client(workers) if workers else nullcontext() as client:
        if client:
            client.run(warm_worker)
        return seconds(partial(pleass.fit, pleass.open_cohort(path)), 2)


def workers(folder, sizes):
    steps = [partial(in_new_process, _fits, stored(folder, sizes[1]), n) for n in (0, 1, 2)]
    times = pd.Series(in_turns(steps, 3), ["two threads", "one worker", "two workers"])
    table = pd.DataFrame({"default fit (s)": times, "over two threads": times / times.iloc[0]})
    show("Threads and workers", table.rename_axis("scheduler"), 2)


def huge(folder, sizes):
    rows = {n: in_new_process(on_cluster, stored(folder, n)) for n in (sizes[1], 10 * sizes[1])}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("subjects")
    show("Two workers of 2 GB", table, 1)
    show(
        "Time per subject, larger over smaller",
        (table.iloc[1, :3] / table.iloc[0, :3] / 10).rename("ratio"),
        2,
    )
