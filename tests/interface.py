"""What a program can call, as plain values that a release's record is compared with."""

import inspect
import pkgutil

import typer

from pleass_cli.main import app


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(path):
    """The parameters of what a dotted name stands for; None for what takes none of its own."""
    found = pkgutil.resolve_name(path)
    is_error = inspect.isclass(found) and issubclass(found, Exception)
    return parameters(found) if callable(found) and not is_error else None


def commands():
    """For each command, its flags and arguments: how many values each takes, and its default."""
    return {
        name: {
            flag: [p.nargs, p.multiple, p.required, None if p.required else p.default]
            for p in command.params
            for flag in p.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }
