"""A model's stored form as the numerical code sees it: arrays by name, with no xarray."""

from collections.abc import Mapping
from typing import Any

Entries = dict[str, Any]
"""What to store. A pair of dimensions and an array is a variable, and all else an attribute."""
Stored = Mapping[str, Any]
"""What was stored: each variable's array, and each attribute."""
