"""Caps: the sizes past which input is refused at once. All are far above real use."""

from magic_unfold.core.errors import UnfoldError

MAX_BINS = 5000  # on one axis of an observation or a Y = M S problem
MAX_UNFOLDED_BINS = 1000  # flux points in one spectrum
MAX_POINTS = 50_000  # rows in one table of flux points
MAX_CORRELATED_POINTS = 2000  # in one that has a covariance
MAX_CELLS = 50_000_000  # in one histogram or matrix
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
        raise UnfoldError(f"{count:,.0f} {what} are more than the limit of {cap:,}. {remedy}")
