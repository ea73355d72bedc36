"""The names in MARS's formulas, as branches of its trees.

In MARS a name such as ``MHillas_1.fSize`` calls the member's getter, ``GetSize()``, and the getter
may also be named itself. In the public headers of the containers for images, pointing, the source's
place and MC, each getter returns its member unchanged. Those of MTime do not. A getter without a
member, such as ``MHillas_1.GetArea``, is refused as an unknown branch.
"""

import re

CLOCK_MEMBER = re.compile(r"MTime(_\d)?\..*")
_NAME = re.compile(r"(?<![\w.])(M\w+)\.(?:f|Get)?([A-Z]\w*)(?:\(\s*\))?(?![\w.(])")
# MTime's getters, by what follows "Get". {0} is the container.
_OF_THE_CLOCK = {
    "Mjd": "({0}.fMjd + ({0}.fTime.fMilliSec + {0}.fNanoSec / 1e6) / 86400e3)",
    "Time": "{0}.fTime.fMilliSec",
}
_CONSTANTS = {"kRad2Deg": "TMath::RadToDeg()", "kDeg2Rad": "TMath::DegToRad()"}


def in_branches(formula: str) -> str:
    """Rewrite a formula of MARS so that on the branches it gives what it gives in MARS.

    MARS cannot reach ``fTime.fMilliSec``. So a formula with that is written for the branches
    already, and adds the time of day itself.
    """

    def branches(name: re.Match[str]) -> str:
        container, member = name.groups()
        is_getter = CLOCK_MEMBER.fullmatch(name[0]) and ".fMilliSec" not in formula
        if is_getter and member in _OF_THE_CLOCK:
            return _OF_THE_CLOCK[member].format(container)
        return f"{container}.f{member}" if name[0].startswith(f"{container}.Get") else name[0]

    rewritten = _NAME.sub(branches, formula)
    return re.sub(r"\bk\w+", lambda word: _CONSTANTS.get(word[0], word[0]), rewritten)
