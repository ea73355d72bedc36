"""Warnings that the program itself must tell apart. They are sentences that also carry a code."""

from enum import Enum
from typing import Self


class Code(Enum):
    """A kind of warning that some later step drops or replaces. The values stand in saved files."""

    FAILED_CHECK = "failed check"  # of the sky; each analysis tests again, in its own bins
    OUTSIDE_RADIUS = "outside radius"  # of an extended source; tested again likewise
    EXCESS_BELOW_THRESHOLD = "excess below threshold"  # sought again if the threshold is lowered
    UNSEEN_TRUE_BINS = "unseen true bins"  # by index; a spectrum names them by energy instead
    WIDE_TRUE_BINS = "wide true bins"  # flute's cannot be made finer, so its reader drops this


class Coded(str):
    """A warning with a code. It prints, compares and hashes as its sentence."""

    code: Code

    def __new__(cls, sentence: str, code: Code) -> Self:
        """Return the sentence with a code."""
        made = super().__new__(cls, sentence)
        made.code = code
        return made

    def __reduce__(self) -> tuple[type[Self], tuple[str, Code]]:
        return type(self), (str(self), self.code)


def code_of(warning: str) -> Code | None:
    """Return a warning's code, or None for a plain sentence."""
    return warning.code if isinstance(warning, Coded) else None


def with_code(sentence: str, code: Code | None) -> str:
    """Return a sentence with a code, if there is one."""
    return sentence if code is None else Coded(sentence, code)


def prefixed(about: str, warning: str) -> str:
    """Return "about: warning", with the warning's code."""
    return with_code(f"{about}: {warning}", code_of(warning))
