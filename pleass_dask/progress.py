"""A line of progress on stderr, the same for local and distributed schedulers."""

import sys
import time
from typing import Any, Self

import dask
from dask.callbacks import Callback

from pleass_dask import config


class Meter:
    """One step's bar. It is drawn only if the setting `pleass.progress` is on."""

    def __init__(self, name: str) -> None:
        self.visible = config.show_progress()
        self._name, self._start = name, time.monotonic()
        self._quiet_until = self._start + float(dask.config.get("pleass.progress-delay"))
        self._shown = -1.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self.show(1.0)
        if self._shown >= 0:
            print(file=sys.stderr)

    def show(self, done: float) -> None:
        """Draw the bar, at most five times a second and once per percent, to keep a log short."""
        now, done = time.monotonic(), int(100 * done) / 100
        due = now >= self._quiet_until or (done == 1 and self._shown >= 0)
        if self.visible and done > self._shown and due:
            self._shown, self._quiet_until = done, now + 0.2
            bar, seconds = "#" * int(30 * done), now - self._start
            line = f"\r{self._name:<15}[{bar:<30}] {done:4.0%} {seconds:5.1f} s"
            print(line, end="", file=sys.stderr, flush=True)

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
