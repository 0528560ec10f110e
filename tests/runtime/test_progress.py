import dask
import numba
import pytest

from pleass_dask.kernels.visits import _scramble
from pleass_dask.runtime.progress import Meter


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_a_bar_that_is_redrawn(terminal, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("TTY_INTERACTIVE", str(int(terminal)))
    with dask.config.set({"pleass.progress": True}), Meter("profile") as meter:
        for done in range(100):
            meter.show(done / 100)
    written = capsys.readouterr().err
    assert "100%" in written
    assert ("\r" in written, "\x1b" in written) == (terminal, terminal)
    assert written.count("\n") <= 2


@pytest.mark.parametrize("progress", [False, True])
def test_a_compilation_is_announced_once_if_progress_is_on(progress, capsys, monkeypatch):
    monkeypatch.setattr("pleass_dask.runtime.progress._notice.is_due", True)
    with dask.config.set({"pleass.progress": progress}):
        for _ in range(2):
            numba.njit(lambda: 1)()  # Other people's code is their own affair.
            assert not capsys.readouterr().err
        for _ in range(2):
            numba.njit(_scramble.py_func)(1)
    assert capsys.readouterr().err.count("Compiling") == progress
