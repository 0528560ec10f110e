"""Notice a table of subjects whose ids do not link to those of the other tables."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pleass_dask.errors import listing
from pleass_dask.kernels.jit import Array

TABLE = "\0table"
"""An optional column: 0 on rows of visits, and from 1 the number of a table of subjects."""
# Fewer unmatched ids than this, or than this share of a table, are taken for slips.
_FEWEST_NOTICED, _SHARE_NOTICED = 5, 0.05


def count_links(table: Array, owner: Array, rowsize: Array, subjects: Array) -> Counter[Any]:
    """For each table of subjects, count its ids, those in no other table, and those that it shares.

    `table` and `owner` are each row's table and subject. `rowsize` counts a subject's rows in all.
    """
    rows = np.flatnonzero(table)
    table, owner = table[rows], owner[rows]
    counts: Counter[Any] = Counter({"subjects": len(subjects)})
    for number in np.flatnonzero(np.bincount(table)).tolist():
        in_table = np.bincount(owner[table == number], minlength=len(subjects))
        alone = np.flatnonzero(in_table == rowsize)
        counts["ids", number], counts["alone", number] = int(np.sum(in_table > 0)), len(alone)
        counts.update(("example", number, name) for name in subjects[alone[:1]].tolist())
    return counts


def unlinked_warnings(counts: Counter[Any], tables: Sequence[Sequence[str]]) -> list[str]:
    """What to say of the counts of `count_links`. `tables` has the columns of each table.

    Subjects without results are ordinary. So unmatched ids are suspect only in a table that also
    lacks about as many of the others' subjects, which may be the same ones under other ids.
    """
    messages = []
    for number, names in enumerate(tables, 1):
        ids, alone = counts["ids", number], counts["alone", number]
        lacking = counts["subjects"] - ids
        is_many = alone == ids or alone >= max(_FEWEST_NOTICED, _SHARE_NOTICED * ids)
        if alone and is_many and (2 * lacking >= alone or (lacking and alone == ids)):
            examples = [key[2] for key in counts if key[:2] == ("example", number)]
            messages.append(
                f"{alone:,} of the {ids:,} ids in the table of subjects with {listing(names[1:])}, "
                f"such as {listing(examples[:1])}, match no id in the other tables. They become "
                "subjects of their own, with no results. Check that all tables use the same ids."
            )
    return messages
