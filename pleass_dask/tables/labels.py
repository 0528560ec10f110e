"""The labels of Stata and SPSS belong to each file, and two files may code a column differently."""

from collections.abc import Sequence

from pleass_dask.errors import InputError
from pleass_dask.tables.stretches import Report
from pleass_dask.text import plain

Labels = dict[str, dict[float, str]]


def merged_labels(files: Sequence[Report]) -> tuple[Labels, frozenset[str]]:
    """The labels on which the files agree, and the columns to read as text because they do not."""
    agreed: Labels = {}
    clashing, reading = set(), files[0].evidence.reading
    for name in reading.may_be_labels:
        having = [file for file in files if name in file.labels]
        merged = {code: label for file in having for code, label in file.labels[name].items()}
        coded = [{(c, plain(label)) for c, label in file.labels[name].items()} for file in having]
        pairs = {pair for own in coded for pair in own}
        one_to_one = len(pairs) == len(merged) == len({label for _, label in pairs})
        if one_to_one or all(own == pairs for own in coded):
            agreed |= {name: merged} if merged else {}
        elif all(file.evidence.all_named(name) for file in having):
            clashing.add(name)
        elif len(pairs) > len(merged) and name == reading.layout.roles.status:
            raise InputError(
                f"The files give different labels to the same codes of {name!r}, and some codes "
                "have none. Code them in one way, or label them all."
            )
    return agreed, frozenset(clashing)
