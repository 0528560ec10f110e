"""Every public function, method and property says what it takes and returns, and has an example."""

import inspect
import re
from functools import cached_property

import pytest

import pleass_dask as pleass
from pleass_dask import datasets, plots, sklearn


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("pleass_dask")


def public_objects():
    for module in (pleass, plots):
        yield from (getattr(module, name) for name in module.__all__)
    for module in (datasets, sklearn):
        for name, thing in vars(module).items():
            if not name.startswith("_") and getattr(thing, "__module__", "") == module.__name__:
                yield thing


def public_functions():
    """Pairs of a function and whether it is a property, by qualified name."""
    found = {}
    for thing in public_objects():
        if inspect.isfunction(thing):
            found[f"{thing.__module__}.{thing.__name__}"] = thing, False
        elif inspect.isclass(thing):
            for name in dir(thing):
                member = inspect.getattr_static(thing, name)
                is_property = isinstance(member, property | cached_property)
                for wrapped in ("fget", "func", "__func__"):
                    member = getattr(member, wrapped, member)
                # scikit-learn writes methods such as set_fit_request, which are not functions here.
                if not name.startswith("_") and inspect.isfunction(member) and is_ours(member):
                    found[member.__qualname__] = member, is_property
    return found


def faults(function, is_property=False):
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    section = re.search(r"^Args:\n((?: .*\n?|\n)*)", text, re.MULTILINE)
    entries = re.findall(r"^    (\S[^:\n]*):\s+\S", section[1] if section else "", re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(entries))) | {"self", "cls"}
    found = [f"does not describe {name}" for name in signature.parameters if name not in described]
    # A property's summary is the description of its value.
    returns_something = not is_property and signature.return_annotation not in (None, "None")
    if returns_something and not re.search(r"^(Returns|Yields):", text, re.MULTILINE):
        found.append("does not say what it returns")
    if ">>>" not in text:
        found.append("has no example")
    return found


FUNCTIONS = public_functions()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_docstring_is_complete(name):
    assert faults(*FUNCTIONS[name]) == []


def test_the_walk_finds_functions_inherited_methods_and_properties():
    names = {name.rpartition(".")[2] for name in FUNCTIONS}
    assert names >= {"fit", "pbc", "timeline", "risk", "beta_band", "converged", "predict_proba"}


def test_each_kind_of_gap_is_noticed():
    def add(first, second) -> int:
        """The sum of `first` and `second`.

        Args:
            first: A number, to which second is added.
        """

    expected = ["does not describe second", "does not say what it returns", "has no example"]
    assert faults(add) == expected
