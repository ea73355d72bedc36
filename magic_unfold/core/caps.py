"""Caps: the sizes past which input is refused at once. All are far above real use."""

from collections.abc import Sequence

from magic_unfold.core.errors import UnfoldError

MAX_BINS = 5000  # on one axis of a histogram
# Of one run, or of Y. That is room for a spectrum of 2048 channels, whose covariance takes 34 MB.
MAX_MEASURED_BINS = 2048
MAX_UNFOLDED_BINS = 1000  # flux points in one spectrum, or bins of S
MAX_POINTS = 50_000  # rows in one table of flux points
MAX_CORRELATED_POINTS = 2000  # in one that has a covariance
MAX_CELLS = 50_000_000  # in one histogram or matrix, or in the covariances of all runs
# In the covariances of all pieces of runs that are cut out in time. That is 8 GB, and room for
# 100,000 bins of time with 100 measured bins each.
MAX_CELLS_OF_PIECES = 1_000_000_000
MAX_TOYS = 100_000  # in one closure test; they measure a coverage to 0.0015
MAX_CARD_BYTES = 2**20
MAX_TABLE_BYTES = 64 * 2**20
MAX_FITS_BYTES = 2**30
MAX_RESULT_BYTES = 2**30
MAX_EXPRESSION_LENGTH = 10_000
MAX_EXPRESSION_DEPTH = 200


def require_at_most(count: float, cap: int, what: str, remedy: str) -> None:
    """Raise if there are more than `cap` of something."""
    if count > cap:
        raise UnfoldError(f"{count:,.0f} {what} are more than the {cap:,} allowed. {remedy}")


def require_room_for(*measured_bins: int) -> None:
    """Raise unless runs with so many measured bins each can be analysed together."""
    require_at_most(max(measured_bins), MAX_MEASURED_BINS, "measured bins", "Use wider bins.")
    cells, remedy = sum(bins**2 for bins in measured_bins), "Use wider measured bins."
    require_at_most(cells, MAX_CELLS, f"covariance cells of {len(measured_bins):,} runs", remedy)


def require_room_for_pieces(measured_bins: Sequence[int], remedy: str) -> None:
    """Raise unless pieces of runs with so many measured bins each can all be kept."""
    cells = sum(bins**2 for bins in measured_bins)
    what = f"covariance cells of {len(measured_bins):,} pieces of runs"
    require_at_most(cells, MAX_CELLS_OF_PIECES, what, remedy)
