"""The CPU time of one closure toy on PKS 1441+25, with one worker.

python -m tests.benchmarks.closure
"""

import time
import warnings

import magic_unfold as mu
from tests.benchmarks.speed import pyunfold_problem
from tests.benchmarks.timing import side_by_side
from tests.toys import REFERENCE

FOLD = REFERENCE / "magic-pks1441" / "Output_fold.root"


def row(work, ours, peer, theirs):
    print(
        f"| {work} | {ours * 1e3:.3g} ms | {peer} | {theirs * 1e3:.3g} ms | {theirs / ours:.3g} |",
        flush=True,
    )


def beside_pyunfold():
    observation, (_, unfolding, _) = mu.read(FOLD), pyunfold_problem()
    # The time depends on the truth, so it must not follow whichever model is recommended.
    truth = mu.forward(observation, "log-parabola")

    def closure(toys):
        return lambda: mu.closure(observation, truth, toys=toys, workers=1, methods=[])

    few, many, theirs = side_by_side(closure(2), closure(22), unfolding, clock=time.process_time)
    row("a toy of `likelihood`", (many - few) / 20, "one PyUnfold unfolding", theirs)


def main():
    warnings.simplefilter("ignore")
    print("| work | ours | beside | theirs | times as fast |\n|---|---|---|---|---|")
    beside_pyunfold()


if __name__ == "__main__":
    main()
