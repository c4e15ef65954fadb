"""Random scans, flawless and flawed: whether a correction ever does harm, and how much of a flaw is left.

It lists each scan that misses its limit, and then counts them. An argument gives another first seed.
"""

import logging
import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from common import ROOT, heading, row

from mrlr_torch.corrections.choice import CORRECTIONS

sys.path.insert(0, str(ROOT))
from tests.corrections.draws import Attempt, Draw, attempt, warns_of_a_flaw, yardstick

SCANS = 300

HARM = 1.03
"""A flawless scan may have this many times the error that it has without corrections."""

LEFT = 1.25
"""A flawed scan should have at most this many times the error of the flawless one."""


def judge(seed: int) -> tuple[float, float, Attempt, Attempt]:
    """Return the two ratios of errors, and the runs on the flawless and on the flawed scan."""
    torch.set_num_threads(1)
    logging.lastResort = None
    clean, flawed = attempt(draw := Draw.of(seed)), attempt(draw.flawed())
    changed = not clean.notes.keys().isdisjoint(CORRECTIONS)
    harm = clean.error / attempt(draw, "none").error if changed else 1.0
    best = yardstick(draw.flawed()) if "axis" in draw.flawed().flaws else clean.error
    return harm, flawed.error / best, clean, flawed


if __name__ == "__main__":
    seeds = range(first := int(sys.argv[1]) if sys.argv[1:] else 3000, first + SCANS)
    heading("scan", "error over its yardstick", "notes", "warns")
    harms, lefts, silent, doubts = [], [], 0, 0
    kinds: Counter[str] = Counter()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for seed, (harm, left, clean, flawed) in zip(seeds, pool.map(judge, seeds), strict=True):
            if harm > HARM:
                row(Draw.of(seed), f"{harm:.2f}", ", ".join(clean.notes), bool(clean.warnings))
            if left > LEFT:
                named = warns_of_a_flaw(Draw.of(seed).flawed(), flawed.warnings)
                row(Draw.of(seed).flawed(), f"{left:.2f}", ", ".join(flawed.notes), named)
            harms.append(harm)
            lefts.append(left)
            silent += left > LEFT and not warns_of_a_flaw(Draw.of(seed).flawed(), flawed.warnings)
            doubts += bool(clean.warnings)
            kinds.update({" ".join(re.findall("[a-z-]+", warning)[:5]) for warning in clean.warnings})
    heading("warning", "flawless scans that get it")
    for kind, count in kinds.most_common():
        row(f"{kind} …", count)
    heading(
        "flawless: harmed",
        "worst",
        "warned of",
        "flawed: within the limit",
        "beyond it, flaw named",
        "not named",
    )
    beyond = sum(left > LEFT for left in lefts)
    row(
        sum(harm > HARM for harm in harms),
        f"{max(harms):.2f}",
        doubts,
        SCANS - beyond,
        beyond - silent,
        silent,
    )
