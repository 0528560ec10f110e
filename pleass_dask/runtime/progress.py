"""Progress on stderr, the same for local and distributed schedulers."""

import sys
import time
from typing import TYPE_CHECKING, Any, Self

import dask
from dask.callbacks import Callback
from numba.core import event

from pleass_dask.runtime import settings

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_FRAMES = 0.2
_SECONDS_BETWEEN_LOG_LINES = 30.0


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once, if progress is on, that numba is compiling. Loading its cache is silent."""

    is_due = True

    def on_start(self, started: Any) -> None:
        if self.is_due and settings.show_progress():
            module = str(started.data["dispatcher"].py_func.__module__)
            if module.startswith("pleass_dask."):
                self.is_due = False
                sys.stderr.write(
                    "Compiling for this processor, which takes seconds. Later runs reuse it.\n"
                )

    def on_end(self, _: Any) -> None:
        """The next step's meter shows that it is over."""


_notice = _CompileNotice()
event.register("numba:compile", _notice)


class Meter:
    """One step's progress, if the setting `pleass.progress` is on.

    A terminal or a notebook gets a bar. A log file gets a plain line now and then.
    """

    def __init__(self, name: str) -> None:
        self.visible = settings.show_progress()
        self._name, self._start = name, time.monotonic()
        self._due = self._start + float(dask.config.get("pleass.progress-delay"))
        self._shown = -1.0
        self._bar: Progress | None = None

    def __enter__(self) -> Self:
        if self.visible:
            from rich.console import Console  # Only a visible meter pays for the import.

            self._console = Console(stderr=True, highlight=False)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self.show(1.0)
        if self._bar is not None:
            self._bar.stop()

    def show(self, done: float) -> None:
        """Report the share of the step that is done."""
        now = time.monotonic()
        due = now >= self._due or (done == 1 and self._shown >= 0)
        if not (self.visible and done > self._shown and due):
            return
        console, words = self._console, f"{done:4.0%} {now - self._start:5.1f} s"
        if console.is_interactive or console.is_jupyter:
            self._draw(done, words)
            pause = _SECONDS_BETWEEN_FRAMES
        else:
            console.print(f"{self._name:<15}{words}")
            pause = _SECONDS_BETWEEN_LOG_LINES
        self._shown, self._due = done, now + pause

    def _draw(self, done: float, words: str) -> None:
        if self._bar is None:
            from rich.progress import BarColumn, Progress

            columns = f"{self._name:<14}", BarColumn(30), "{task.description}"
            options: dict[str, Any] = {"auto_refresh": False, "redirect_stdout": False}
            self._bar = Progress(*columns, console=self._console, **options)
            self._bar.add_task(words, total=1.0)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, description=words, refresh=True)

    def local_tasks(self) -> Any:
        """A context in which the local scheduler's tasks move the bar."""

        def after_task(_key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
            left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
            self.show(len(state["finished"]) / (len(state["finished"]) + left))

        return Callback(posttask=after_task)

    def follow(self, futures: list[Any]) -> None:
        """Move the bar until a cluster has finished these futures."""
        from distributed.diagnostics.progressbar import TextProgressBar

        show = self.show

        class Relay(TextProgressBar):
            def _draw_bar(self, remaining: int, all: int, **_: Any) -> None:
                show(1 - remaining / max(all, 1))

            def _draw_stop(self, **_: Any) -> None:
                """The meter ends its own line."""

        Relay(futures, futures[0].client.scheduler.address)  # type: ignore[no-untyped-call]
