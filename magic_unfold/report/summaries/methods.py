"""The numbers by which a method of unfolding is judged."""

from collections.abc import Sequence

import numpy as np

from magic_unfold.report.summaries.block import Block, cells
from magic_unfold.solvers.solution import Solution
from magic_unfold.unfolding.methods import METHODS
from magic_unfold.unfolding.spectrum import Spectrum

_MEANINGS = (
    "strength: how much a method may follow the data; larger means less smoothing.",
    "chi2 compares the counts with the unfolded spectrum, folded again; ndf is its degrees of "
    "freedom. It is judged against the effective ndf, which allows for the smoothing: the measured "
    "bins less the resolved ones. Any errors of the MC are allowed for in that judgement.",
    "noise: the variance of the unfolded events over that of the measured ones. Far above 1, the "
    "unfolding amplifies fluctuations.",
    "resolved: how many independent numbers the data determine.",
)


def _effective_ndf(result: Spectrum | Solution) -> float:
    if isinstance(result, Solution):
        return result.effective_ndf
    if result.solution is not None:
        return result.solution.effective_ndf
    # An average of individual unfoldings keeps only the paper's count.
    return result.ndf if METHODS[result.method].is_likelihood else np.nan


def methods_block(results: Sequence[Spectrum | Solution]) -> Block:
    """Return the quantities by which each method is judged, and what they mean."""

    def column(name: str, form: str) -> list[str]:
        return cells(
            [np.nan if (x := getattr(each, name)) is None else x for each in results], form
        )

    columns: dict[str, Sequence[str]] = {
        "method": [each.method for each in results],
        "strength": column("strength", ".3g"),
        "chi2": column("chi2", ".1f"),
        "ndf": column("ndf", ".3g"),
        "effective ndf": cells([_effective_ndf(each) for each in results], ".1f"),
        "noise": column("noise_ratio", ".2f"),
        "resolved": column("trace_r", ".1f"),
        "acceptable": ["yes" if each.acceptable else "NO" for each in results],
    }
    return Block("Methods of unfolding", columns=columns, remarks=_MEANINGS)
