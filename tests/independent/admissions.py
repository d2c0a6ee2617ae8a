"""Which numbers a warning admits to be short of their accuracy. It excuses no others."""

import re


def admits(warning, judged, name):
    """`name` is an outcome, a patch, a number of searchers, a site, a flux, or a snapshot's time and a kind of cell."""
    if judged == "first_of":
        return _is_within(name, re.search(r"^first_of, the first of ([\d,]+)(?: to ([\d,]+))? cells", warning))
    if judged == "snapshots":
        return _names_snapshot(warning, *name)
    if judged == "outcomes" and "the accuracy reached" in warning:
        return True
    patterns = {
        "outcomes": [r"(\w+) is (?:too rare for this mesh|not resolved)"],
        "exit_by_patch": [r"^exit_by_patch may be off by \S+ for (.+?), where"],
        "sites": [r"^the statistics of the site (.+?) may be off"],
        "flux": [
            r"^the flux(?:es)? (.+?) (?:may be off|fall short)",
            r"^(.+): too rare for this mesh to resolve the flux",
        ],
    }
    return any(name in names.split(", ") for pattern in patterns[judged] for names in re.findall(pattern, warning))


def _is_within(searchers, found):
    ends = [int(end.replace(",", "")) for end in found.groups() if end] if found else []
    return bool(ends) and ends[0] <= searchers <= ends[-1]


def _names_snapshot(warning, time, kind):
    times = re.search(r"snapshots? at t = (.+?) (?:may have|for this mesh)", warning)
    kinds = re.search(r"(?:of the|too few) ([a-z ]+) cells in", warning)
    return bool(times and kinds) and f"{time:g}" in times[1].split(", ") and kind in kinds[1].split(" and ")
