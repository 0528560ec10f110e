"""The examples, the code in the manual, and the benchmarks all run, at a small size."""

import json
import os
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import pleass_dask as pleass
from benchmarks import ingestion, paper

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    yield
    plt.close("all")


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_cluster_job():
    assert "remspe" in run(sys.executable, ROOT / "examples/cluster_job.py", "--subjects", "2000")
    assert len(pd.read_parquet("results/scores")) == 2_000


def test_the_nightly_job():
    job = "sh", ROOT / "examples/batch_scoring.sh", "results"
    run(*job, "2024-01-01")
    labs, people = pd.read_csv("results/labs.csv"), pd.read_csv("results/people.csv")
    scores = pd.read_csv("results/scores.csv")
    assert set(scores.subject) == set(people.id[people.died > "2024-01-01"]) & set(
        labs.id[labs.date <= "2024-01-01"]
    )
    assert scores.risk.between(0, 1).all()
    assert (
        pleass.open_cohort("results/cohort.zarr").sizes["obs"] == (labs.date <= "2024-01-01").sum()
    )

    # The laboratory goes from g/dL to g/L.
    labs.loc[(labs.test == "albumin") & (labs.date > "2024-01-01"), "value"] *= 10
    labs.to_csv("results/labs.csv", index=False)
    assert subprocess.run([*job, "2025-01-01"], capture_output=True).returncode == 3
    assert "albumin" in json.loads(Path("results/drift.json").read_text())["flagged"]
    pd.testing.assert_frame_equal(pd.read_csv("results/scores.csv"), scores)
    assert set(pd.read_csv("results/to_review.csv").moment.str[:4]) == {"2025"}


def test_the_landmark_study():
    printed = run(sys.executable, ROOT / "examples/landmark.py", "--folds", "2")
    assert float(re.search(r"auc +(\S+)", printed)[1]) > 0.75
    assert Path("results/landmark.png").exists()


def test_the_notebook():
    names = {}
    for cell in json.loads((ROOT / "examples/explore.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["model"].n_components > 0


def blocks(page):
    """A page's Python, and the commands of the pages that a new user follows line by line.

    A block marked `py` needs a cluster or a bucket, and is only compiled.
    """
    languages = "python|py|sh" if page.name in ("README.md", "index.md") else "python|py"
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("ignore:Some values of 'protime' are far outside")
@pytest.mark.filterwarnings("ignore:.*[Ss]et aside as")  # The trial has a few extreme results.
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_in_the_manual(page):
    names = {}
    for language, source in blocks(page):
        if language == "sh":  # Installing, and running these tests, are left out.
            run("sh", "-ec", re.sub(r"^pip .*", "", source, flags=re.M))
            continue
        code = compile(source, page.name, "exec")
        if language == "python":
            exec(code, names)
    assert names.get("pleass") is pleass or "python" not in dict(blocks(page))


def test_the_reproduction_of_the_paper(monkeypatch):
    monkeypatch.setattr(paper, "SETTINGS", [(1, 10)])
    paper.main(["--repeats", "1", "--workers", "0"])
    errors = pd.read_csv("results/paper.csv").dropna().set_index("method")["ReISEE"]
    assert errors.idxmin() == "Default"
    assert len(list(Path("results").glob("*.png"))) == 3


def test_the_ingestion_benchmark(monkeypatch):
    path = ingestion.shuffled(Path(), 2_000, "csv", markers=3)
    assert ingestion.read(path).sizes["obs"] == 2_000
    assert ingestion.to_store(path) > 0
    assert list(Path().iterdir()) == [path]
    kept = SimpleNamespace(TemporaryDirectory=lambda dir: nullcontext(dir))
    monkeypatch.setattr(ingestion, "tempfile", kept)
    ingestion.to_store(path)
    assert pleass.open_cohort("c.zarr").sizes["obs"] == 2_000
