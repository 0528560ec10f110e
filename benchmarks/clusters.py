"""Speed on `distributed`: a second worker, and ten times the subjects."""

import pickle
import shutil

import dask
import pandas as pd
from dask.callbacks import Callback
from distributed import SchedulerPlugin, get_task_stream

import pleass_dask as pleass
from benchmarks.harness import local_client, show
from benchmarks.timing import in_new_process, peak_megabytes, seconds, stored, warm_up
from pleass_dask.core.statistic import Statistic


class GraphSizes(SchedulerPlugin):
    """Notes the number of tasks in each graph."""

    def __init__(self):
        self.sizes = []

    def update_graph(self, scheduler, *, tasks, **_):
        self.sizes.append(len(tasks))


def _warm_worker():
    with dask.config.set(scheduler="sync"):
        warm_up()


def on_cluster(path, workers, repeats):
    """Fit and score a store. The client's memory includes the scheduler's."""
    warm_up()
    with local_client(workers, memory_limit="2GB") as client:
        client.run(_warm_worker)
        client.cluster.scheduler.add_plugin(graphs := GraphSizes())
        cohort, models, row = pleass.open_cohort(path), {}, {}
        for name in ("lls", "likelihood"):
            row[f"fit {name} (s)"] = seconds(
                lambda name=name: models.update({name: pleass.fit(cohort, smoother=name)}), repeats
            )
        scored, output = models["likelihood"].predict(cohort), path.with_suffix(".scores.zarr")
        row["score to zarr (s)"] = seconds(lambda: scored.pleass.write(output, True))
        shutil.rmtree(output)
        row["largest graph (tasks)"] = max(graphs.sizes)
        row["worker (MB)"] = max(client.run(peak_megabytes).values())
        return row | {"client (MB)": peak_megabytes()}


def _table(folder, cases):
    rows = [
        {"subjects": n, "workers": workers}
        | in_new_process(on_cluster, stored(folder, n), workers, repeats)
        for n, workers, repeats in cases
    ]
    return pd.DataFrame(rows).set_index(["subjects", "workers"])


def workers(folder, sizes):
    table = _table(folder, [(sizes[1], 1, 2), (sizes[1], 2, 2)])
    show("One worker and two", table, 1)
    show("Speed-up", (table.iloc[0, :3] / table.iloc[1, :3]).rename("ratio"), 2)


def huge(folder, sizes):
    table = _table(folder, [(sizes[1], 2, 1), (10 * sizes[1], 2, 1)])
    show("Two workers of 2 GB", table, 1)
    show(
        "Time per subject, larger over smaller",
        (table.iloc[1, :3] / table.iloc[0, :3] / 10).rename("ratio"),
        2,
    )


def projection(folder, sizes):
    """A billion subjects on 100 workers, from the costs of one fit on one worker."""
    warm_up()
    cohort, rows = pleass.open_cohort(stored(folder, sizes[1])), {}
    scale = 1e9 / sizes[1]
    with local_client(1) as client:
        client.run(_warm_worker)
        overhead = seconds(lambda: client.gather(client.map(abs, range(5_000)))) / 5_000
        for smoother in ("lls", "likelihood"):
            with get_task_stream(client) as stream:
                pleass.fit(cohort, smoother=smoother)
            spans = [span for task in stream.data for span in task["startstops"]]
            work, tasks = sum(span["stop"] - span["start"] for span in spans), len(stream.data)
            rows[smoother] = {
                "tasks": tasks,
                "task seconds": work,
                "largest statistic (MB)": _largest_statistic(cohort, smoother) / 1e6,
                "scheduler per task (ms)": 1e3 * overhead,
                "projected work (s)": work * scale / 100,
                "projected scheduling (s)": tasks * scale * overhead,
            }
    show("Measured costs, and a projection", pd.DataFrame(rows).rename_axis("figure"), 1)


def _largest_statistic(cohort, smoother):
    sizes = [0]

    def note(_key, result, *_):
        sizes.append(len(pickle.dumps(result)) if isinstance(result, Statistic) else 0)

    with dask.config.set(scheduler="sync"), Callback(posttask=note):
        pleass.fit(cohort.pleass.subset(slice(30_000)), smoother=smoother)
    return max(sizes)
