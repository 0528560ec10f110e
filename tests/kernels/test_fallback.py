import json
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest

import pleass_dask as pleass
from pleass_dask.kernels import fallback
from pleass_dask.kernels.visits import sampling_keys_of

FITS = """
import json, sys
import numpy as np
import pleass_dask as pleass
from pleass_dask.kernels.visits import sampling_keys_of

cohorts = [pleass.simulate(60, markers=markers).compute() for markers in (1, 2)]
predictions = [pleass.fit(cohort).predict(cohort) for cohort in cohorts]
predictions = [scores["prediction"].values.tolist() for scores in predictions]
keys = sampling_keys_of(np.arange(5, dtype=np.int8)).tolist()
modules = [name.split(".")[-1] for name in sys.modules if name.startswith("pleass_dask.kernels.")]
print(json.dumps([predictions, keys, modules]))
"""
BROKEN = {
    "import": "from numba.extending import no_such_name",
    "compile": "import numba\nsolve = numba.njit(lambda x: x.no_such_attribute)",
}


@pytest.mark.parametrize("variable", ["NUMBA_DISABLE_JIT", "PLEASS_PLAIN_KERNELS"])
def test_fits_give_the_same_predictions_without_importing_the_llvm(variable):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", FITS]
    done = subprocess.run(command, env=os.environ | {variable: "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    predictions, keys, modules = json.loads(done.stdout)

    assert "solves" in modules
    assert not {"lanes", "tiles", "llvm_solves", "llvm_joint_blup"} & set(modules)
    assert keys == sampling_keys_of(np.arange(5)).tolist()
    for markers, found in zip((1, 2), predictions, strict=True):
        cohort = pleass.simulate(60, markers=markers).compute()
        np.testing.assert_allclose(
            found, pleass.fit(cohort).predict(cohort)["prediction"], atol=1e-6
        )


@pytest.fixture
def add_kernel(tmp_path, monkeypatch):
    """Add a module to the package of kernels, in a process where none has failed yet."""
    monkeypatch.delenv("PLEASS_PLAIN_KERNELS", raising=False)
    monkeypatch.setattr(fallback, "_failed", threading.Event())
    monkeypatch.setattr(sys.modules["pleass_dask.kernels"], "__path__", [str(tmp_path)])
    yield (tmp_path / "trial.py").write_text
    sys.modules.pop("pleass_dask.kernels.trial", None)


@pytest.mark.parametrize("stage", BROKEN)
def test_a_broken_kernel_gives_way_to_the_plain_one_with_one_warning(stage, add_kernel):
    add_kernel(BROKEN[stage])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [fallback.llvm_or_plain("trial", abs, x) for x in (-1, -2)] == [1, 2]
    assert len(caught) == 1
    assert "PLEASS_PLAIN_KERNELS=1" in str(caught[0].message)


def test_bad_arguments_raise_and_leave_the_llvm_in_use(add_kernel):
    add_kernel("def solve(x):\n    return -x")
    with pytest.raises(TypeError):
        fallback.llvm_or_plain("trial", abs, "text")
    assert fallback.llvm_or_plain("trial", abs, 3) == -3
