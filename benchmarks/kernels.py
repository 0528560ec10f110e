"""What each kernel in hand-written LLVM gains over its plain version, in whole fits and scorings.

python -m benchmarks.kernels [--data FOLDER]

A ratio is the time with that one kernel plain, over the time with all the LLVM. It is blank where
the step does not call the kernel.
"""

import argparse
from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import show
from benchmarks.markers import fit_stays, read_stays
from benchmarks.timing import in_turns, seconds
from pleass_dask.kernels import joint_blup, solves

KERNELS = {"solves (lanes)": solves, "joint_blup (tiles)": joint_blup}


def plain_seconds(module, step):
    """The time of a step with one kernel plain, or NaN if the step does not call that kernel."""
    calls = []

    def call_plain(name, plain, *arguments):
        calls.append(name)
        return plain(*arguments)

    with mock.patch.object(module, "llvm_or_plain", call_plain):
        taken = seconds(step)
    return taken if calls else float("nan")


def compare(step, rounds):
    """A step's time with the LLVM, and each kernel's ratio. The first round may have to compile."""
    rivals = [partial(plain_seconds, module, step) for module in KERNELS.values()]
    llvm, *plain = in_turns([partial(seconds, step), *rivals], rounds)
    ratios = {name: taken / llvm for name, taken in zip(KERNELS, plain, strict=True)}
    return {"LLVM (s)": llvm} | ratios


def cases(args):
    """Each case's name, its cohort in memory, and the function that fits it."""
    for markers, subjects in ((1, 500_000), (10, 50_000)):
        n = int(subjects * args.scale)
        cohort = pleass.simulate(n, markers=markers).compute()
        yield f"{n:,} subjects, markers={markers}", cohort, pleass.fit
    if args.data:
        yield "intensive-care stays", read_stays(args.data), partial(fit_stays, effects="linear")


def score(model, cohort):
    """Compute every variable of the prediction."""
    return model.predict(cohort, unusable="skip").compute()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the intensive-care stays")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the simulated sizes")
    parser.add_argument("--rounds", type=int, default=2, help="each time is the least of so many")
    args = parser.parse_args(argv)
    rows = {}
    for name, cohort, fit in cases(args):
        model = fit(cohort)
        rows[name, "fit"] = compare(partial(fit, cohort), args.rounds)
        rows[name, "score"] = compare(partial(score, model, cohort), args.rounds)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "step"])
    show("Time with one kernel plain, over the time with all the LLVM", table, digits=2)


if __name__ == "__main__":
    main()
