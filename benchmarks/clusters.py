"""Speed on `distributed`: a second worker, and ten times the subjects."""

import shutil
from functools import partial

import dask
import pandas as pd
from distributed import SchedulerPlugin, get_task_stream

import pleass_dask as pleass
from benchmarks import ingestion
from benchmarks.harness import local_client, show
from benchmarks.timing import in_new_process, peak_megabytes, seconds, stored, warm_up
from pleass_dask.runtime.settings import share_out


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


def _on_threads(path):
    warm_up()
    fit = partial(pleass.fit, pleass.open_cohort(path))
    return {
        f"fit {name} (s)": seconds(partial(fit, smoother=name), 2) for name in ("lls", "likelihood")
    }


def workers(folder, sizes):
    table = _table(folder, [(sizes[1], 1, 2), (sizes[1], 2, 2)])
    threads = pd.Series(in_new_process(_on_threads, stored(folder, sizes[1])))
    show("One worker and two", table, 1)
    one, two = table.iloc[0, :3], table.iloc[1, :3]
    show(
        "Ratios",
        pd.DataFrame(
            {"one worker over two": one / two, "two workers over two threads": two / threads}
        ).rename_axis("time"),
        2,
    )


def huge(folder, sizes):
    table = _table(folder, [(sizes[1], 2, 1), (10 * sizes[1], 2, 1)])
    show("Two workers of 2 GB", table, 1)
    show(
        "Time per subject, larger over smaller",
        (table.iloc[1, :3] / table.iloc[0, :3] / 10).rename("ratio"),
        2,
    )


def projection(folder, sizes):
    """A billion subjects on 100 workers, from Parquet files, by the costs on one worker."""
    warm_up()
    path, rows = ingestion.shuffled(folder, sizes[1], "parquet"), {}
    cohort, threads = pleass.open_cohort(stored(folder, sizes[1])), 100
    # By step: the work, its subjects, and its rows as partitions count them.
    steps = {
        "files to a store": (partial(ingestion.to_store, path), sizes[1] / 4.5, 4.5),
        "default fit": (partial(pleass.fit, cohort), sizes[1], 5.5),
    }
    with local_client(1) as client:
        client.run(_warm_worker)
        ingestion.to_store(path)
        overhead = seconds(lambda: client.gather(client.map(abs, range(5_000)))) / 5_000
        for name, (step, subjects, each) in steps.items():
            with get_task_stream(client) as stream:
                step()
            spans = [span for task in stream.data for span in task["startstops"]]
            work, tasks = sum(span["stop"] - span["start"] for span in spans), len(stream.data)
            partitions = share_out(int(1e9 * each), threads, 4e9) / share_out(
                int(subjects * each), 2, 4e9
            )
            rows[name] = {
                "subjects (millions)": subjects / 1e6,
                "tasks": tasks,
                "task seconds": work,
                "scheduler per task (ms)": 1e3 * overhead,
                "projected work (s)": work * 1e9 / subjects / threads,
                "projected scheduling (s)": tasks * partitions * overhead,
            }
    show("Measured costs, and a projection", pd.DataFrame(rows).rename_axis("figure"), 1)
