"""Put the figures of figures.json into the manual and the README: python benchmarks/page.py

Each table follows a comment that names it, such as ``<!-- table: Rocks -->``.
"""

import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "README.md", ROOT / "docs/benchmarks.md"
KINDS = {
    "strata": "Strata",
    "implants": "Implants in real lines",
    "misjudged": "Strata, susceptibility misjudged",
    "remanent": "Strata, remanent targets",
    "modulus": "Strata, modulus data",
    "remanent_modulus": "Strata, modulus of remanent targets",
    "others": "Other people's models",
    "quiet": "Strata's targets in quiet ground",
    "paper": "The paper's five cases",
}
HEADLINE = "strata", "implants", "modulus", "others", "paper"


def _lines(*rows):
    cells = [[f"{x:.2f}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    return ["| " + " | ".join(row) + " |" for row in cells]


def _bins(own):
    return [f"{a:.2f} / {b:.2f}" for a, b in zip(own["said"], own["true"], strict=True)]


def _two(first, second):
    return f"{first:.2f}; {second:.2f}"


def _cells(kept, title, name):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in kept[title]]
    return next(row for row in rows if row[0] == name)


def _against_simpeg(kept):
    def times(title, name):
        return _cells(kept, title, name)[1]

    strata, case = "Strata against SimPEG", "Case 1 against SimPEG"
    mean, real = (_cells(kept, "Other people's models", name) for name in ("Mean", "`do27_real`"))
    return _lines(
        ["", "`invert`", "`invert_posterior`", "SimPEG, sparse"],
        ["Time on the paper's case 1", times(case, "`invert`"), "", times(case, "SimPEG, lean")],
        [
            "Time on strata",
            *(times(strata, k) for k in ("`invert`", "`invert_posterior`", "SimPEG, sparse")),
        ],
        ["Overlap on other people's models", mean[1], kept["others"]["overlap"], mean[4]],
        ["Overlap on the one real, drilled survey", real[1], "", real[4]],
    )


def chances(kept):
    """Return the tables that are made of the numbers which chances.py keeps."""
    holes, ranges, drilled, bodies = (kept[k] for k in ("holes", "ranges", "drilled", "bodies"))
    gained = sum(a > b for a, b in zip(drilled["each"], drilled["each_before"], strict=True))
    return {
        "Headline": _lines(
            ["Scenes", "Overlap of the chances", "Of `invert`", "Over 0.7: said / true"],
            *(
                [KINDS[k], kept[k]["overlap"], kept[f"{k}, invert"]["overlap"], _bins(kept[k])[-1]]
                for k in HEADLINE
            ),
        ),
        "Against SimPEG": _against_simpeg(kept),
        "Chances": _lines(
            ["Scenes (part)", "Count", "Overlap", "Skill", "Said / true", "Not converged"],
            *(
                [
                    f"{title} (`{k}`)",
                    len(own["each"]),
                    own["overlap"],
                    own["skill"],
                    ", ".join(_bins(own)),
                    own["warned"],
                ]
                for k, title in KINDS.items()
                for own in [kept[k]]
            ),
        ),
        "Bodies": _lines(
            ["Scenes", "Overlap", "Of each", "True bodies met", "False bodies in all"],
            *(
                [
                    KINDS[k],
                    own["overlap"],
                    ", ".join(f"{x:.2f}" for x in own["each"]),
                    own["met"],
                    own["false"],
                ]
                for k in HEADLINE[:4]
                for own in [kept[f"{k}, invert"]]
            ),
        ),
        "Holes": _lines(
            ["On the strata", "Part", "Figure"],
            [
                "A target's range holds its true top; its true volume (aim 0.80)",
                "`holes`",
                _two(ranges["top"], ranges["volume"]),
            ],
            [
                "Targets hit by three planned holes a scene",
                "`holes`",
                f"{holes['targets_hit']} of 30",
            ],
            [
                "Those holes' mean chance; the share that hit",
                "`holes`",
                _two(holes["said"], holes["true"]),
            ],
            ["The share of entries within their range", "`holes`", holes["entries_in_range"]],
            ["Time to plan, on one core", "`holes`", f"{holes['seconds']:.0f} s"],
            [
                "Overlap before those holes are drilled; after",
                "`drilled`",
                _two(drilled["before"], drilled["overlap"]),
            ],
            ["Scenes that gain by them", "`drilled`", f"{gained} of {len(drilled['each'])}"],
            ["Said / true after drilling", "`drilled`", ", ".join(_bins(drilled))],
            [
                "Targets with a chance over 0.8; over 0.5, in five scenes that have none",
                "`barren`",
                f"{kept['barren']['over_0.8']}; {kept['barren']['over_0.5']}",
            ],
            [
                "The mean chance that `tiles` gives `invert`'s bodies; the share that are real",
                "`barren`",
                _two(bodies["said"], bodies["true"]),
            ],
        ),
        "Real surveys": _lines(
            ["Survey", "The first target's chance", "Agreement of the chains", "Of the windows"],
            *(
                [title, kept[k]["chance"], kept[k]["chains"], _two(*kept[k]["windows"])]
                for k, title in (("osborne", "Osborne, 0.5 SI"), ("raglan", "Raglan, 0.3 SI"))
            ),
        ),
    }


def filled(text):
    """Return a page with each named table as figures.json has it, if it does."""
    kept = json.loads((ROOT / "benchmarks/figures.json").read_text("utf-8"))
    tables = kept | chances(kept)

    def table(match):
        if match[2] not in tables:
            return match[0]
        header, *rows = tables[match[2]]
        return "\n".join([match[1], header, "|" + "---|" * (header.count("|") - 1), *rows, ""])

    return re.sub(r"(<!-- table: (.*) -->\n)\n?(?:\|.*\n)*", table, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
