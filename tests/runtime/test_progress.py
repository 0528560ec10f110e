import dask
import pytest

from pleass_dask.runtime.progress import Meter


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_gets_a_bar_that_is_redrawn(terminal, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("TTY_INTERACTIVE", str(int(terminal)))
    with dask.config.set({"pleass.progress": True}), Meter("survey") as meter:
        for done in range(100):
            meter.show(done / 100)
    written = capsys.readouterr().err
    assert "100%" in written
    assert ("\r" in written, "\x1b" in written) == (terminal, terminal)
    assert written.count("\n") <= 2
