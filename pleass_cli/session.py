"""Run a job on the chosen scheduler, and report its result, its warnings or its error."""

import contextlib
import json
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import dask
import typer
from rich.console import Console
from rich.text import Text

from pleass_cli.options import Run
from pleass_dask.errors import DataWarning, InputError, redacted, require_count
from pleass_dask.report.layout import Summary
from pleass_dask.text import printable

Report = dict[str, Summary]
"""In JSON, the facts of the part named "" are at the top level."""

_SECONDS_BEFORE_PROGRESS = 1.0


@contextlib.contextmanager
def _scheduler(run: Run) -> Iterator[None]:
    if run.workers is None and run.scheduler is None:
        yield
        return
    if run.workers is not None and run.scheduler is not None:
        raise InputError("Pass --workers or --scheduler, not both.")
    from distributed import Client

    # A task's error reaches this process too, where it is shown without a traceback.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    options: dict[str, Any] = {"address": run.scheduler, "timeout": 10}
    if run.scheduler is None:
        require_count("--workers", run.workers, 1)
        options = {"n_workers": run.workers, "threads_per_worker": 1, "host": "127.0.0.1"}
        options |= {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with Client(**options):
        yield


def _say(label: str, style: str, message: str) -> None:
    text = Text.assemble((f"{label}: ", style), printable(message))
    Console(stderr=True).print(text, soft_wrap=True)


def perform(run: Run, job: Callable[[], Report]) -> Report:
    """Do a job, and print and return its report. Any failure ends in a message and the exit code
    1."""
    warned: list[str] = []

    def warn(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if issubclass(category, DataWarning) and str(message) not in warned:
            warned.append(str(message))
            _say("Warning", "yellow", str(message))

    settings = {"pleass.progress": not run.quiet, "pleass.progress-delay": _SECONDS_BEFORE_PROGRESS}
    try:
        with warnings.catch_warnings(action="always"), dask.config.set(settings), _scheduler(run):
            warnings.showwarning = warn  # type: ignore[assignment]
            report = job()
    except Exception as error:
        if os.environ.get("PLEASS_DEBUG"):
            raise
        message = redacted(str(error))
        if not isinstance(error, InputError | OSError | ImportError):
            message = f"{type(error).__name__}: {message} (PLEASS_DEBUG=1 shows where.)"
        _say("Error", "red", message)
        if run.json:
            print(json.dumps({"error": message, "warnings": warned}))
        raise typer.Exit(1) from None
    if run.json:
        named = {name: summary for name, summary in report.items() if name}
        print(json.dumps({**report[""], **named, "warnings": warned}))
    else:
        console = Console(highlight=False)
        for k, summary in enumerate(report.values()):
            if k:
                console.print()
            console.print(summary)
    return report
