"""The results for many targets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from magic_unfold.core.results.display import Displayed
from magic_unfold.studies.result import Result
from magic_unfold.studies.side_by_side import Row, table_of

if TYPE_CHECKING:
    from astropy.table import Table

MARK = "survey"  # in a result's provenance: the fingerprint of its settings and inputs


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Displayed):
    """The same analysis of many targets.

    Attributes
    ----------
    results : mapping of Result
        By the target's name. One that could not be analysed has none, but has its row in the table.
    name : str
    notes, warnings : tuple of str
        On the survey as a whole. A target's own are in its result and in its row.
    """

    results: Mapping[str, Result]
    name: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _rows: tuple[Row, ...]
    _folders: Mapping[str, str]  # of each result, inside the survey's
    _marks: Mapping[str, str]

    def to_table(self) -> "Table":
        """Return a row for each target, also for one that failed.

        Returns
        -------
        astropy.table.Table
            The columns of `magic_unfold.to_table`, with ``ra`` and ``dec`` in degrees, and
            ``problem``, which is empty unless the target failed.
        """
        return table_of(self._rows)
