"""Rewriting a simulated file as MARS writes one: split classes, and many that we never read."""

from collections import defaultdict
from functools import cache

TREES = ("Events", "OriginalMC", "RunHeaders")
ZLIB_1 = 101
_UNREAD_CLASSES = {"Events": 40, "OriginalMC": 1, "RunHeaders": 10}
_UNREAD_MEMBERS = 12  # in every class, so that Events has about 650 branches


@cache
def _copier(tree, leaves):
    """Compile a function that copies a tree of these flat (name, type) into split classes."""
    import ROOT

    classes = defaultdict(list)
    for name, kind in leaves:
        owner, member = name.split(".")
        classes[owner].append((member, kind))
    unread = {f"MUnread{number}": [] for number in range(_UNREAD_CLASSES[tree])}
    padding = "".join(f"float fUnread{number} = 0;" for number in range(_UNREAD_MEMBERS))
    space = f"{tree}{len(leaves)}"
    declared, body = "", ""
    for owner, members in (unread | classes).items():
        own = "".join(f"{kind} {member};" for member, kind in members)
        declared += f"struct {owner} {{ {padding} {own} }};\n"
        body += f'{owner} the{owner}; to.Branch("{owner}.", &the{owner});\n'
        for member, _ in members:
            body += f'from.SetBranchAddress("{owner}.{member}", &the{owner}.{member});\n'
    assert ROOT.gInterpreter.Declare(
        f"namespace {space} {{ {declared} void copy(TTree &from, TTree &to) {{ {body}"
        "for (Long64_t n = 0; n < from.GetEntries(); n++) { from.GetEntry(n); to.Fill(); }"
        "from.ResetBranchAddresses(); to.ResetBranchAddresses(); } }"
    )
    return getattr(ROOT, space).copy


def write_like_mars(flat, paths):
    """Write the events of a `flat` file into each of the `paths`, which are distinct files."""
    import ROOT

    first, *others = map(str, paths)
    with ROOT.TFile(str(flat)) as source, ROOT.TFile(first, "RECREATE", "", ZLIB_1):
        for name in TREES:
            branches = source[name].GetListOfBranches()
            leaves = tuple((b.GetName(), b.GetListOfLeaves()[0].GetTypeName()) for b in branches)
            tree = ROOT.TTree(name, "")
            _copier(name, leaves)(source[name], tree)
            tree.Write("", ROOT.TObject.kOverwrite)
    with ROOT.TFile(first) as source:
        for path in others:
            with ROOT.TFile(path, "RECREATE", "", ZLIB_1):
                for name in TREES:
                    source[name].CloneTree(-1, "fast").Write("", ROOT.TObject.kOverwrite)
