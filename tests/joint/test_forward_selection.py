"""`max_markers`."""

import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from tests.joint.test_membership import outcome
from tests.ordinary import Draw


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_one_of_two_copies_is_chosen_and_then_a_weaker_marker(family, tmp_path):
    """Leaving one out at a time would rank both copies last."""
    draw, other = Draw(2_000), Draw(2_000, seed=1)
    copy = draw.table.query("test == 'a'").assign(test="copy")
    copy["value"] += draw.rng.normal(0, 0.05, len(copy))
    draw.table = pd.concat([draw.table, copy, other.table.replace({"a": "weak", "b": "idle"})])
    y, status, options = outcome(draw, family, 0.8 * draw.level + 0.4 * other.level)
    cohort, options = draw.cohort(y, **status), options | {"outliers": "keep"}
    pleass.fit(cohort, max_markers=2, preset="readable", **options).save(tmp_path / "model")
    model = pleass.load_model(tmp_path / "model")
    path = model.marker_path()
    assert model.design.names in [("a", "weak"), ("copy", "weak")]
    assert tuple(path.marker[1:]) == model.design.names
    assert (np.diff(path.loss) < 0).all()
    assert path.loss.iloc[-1] == pytest.approx(float(model.cv_error[-1]), rel=0.03)
    named = pleass.fit(cohort, value=model.design.names, preset="readable", **options)
    np.testing.assert_allclose(model.predict(cohort).prediction, named.predict(cohort).prediction)


def test_a_count_that_cannot_be_meant_is_refused():
    with pytest.raises(pleass.InputError, match="max_markers must be a whole number"):
        pleass.fit(pleass.simulate(50, markers=2), max_markers=0)
