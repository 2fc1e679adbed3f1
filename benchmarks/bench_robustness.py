"""`solver="auto"` against `solver="ipopt"`, on one cold step of each of 200 seeded random problems."""

from benchmarks import measure  # isort: skip

import argparse
from typing import NamedTuple

import numpy as np

from benchmarks.random_problems import KINDS, random_case

MOST_EXCESS = 1e-3


class Match(NamedTuple):
    seed: int
    kind: str
    ipopt_solved: bool
    solved: bool
    infeasible: bool  # by IPOPT's answer
    lost_limits: bool  # "auto" broke limits that IPOPT kept
    ratio: float  # of the costs, where both solved it
    fell_back: bool


def compare(seed: int) -> Match:
    case = random_case(seed)
    (theirs, their_cost), (ours, our_cost) = case.solve("ipopt"), case.solve("auto")
    solved = theirs.status != "failed", ours.status != "failed"
    lost = theirs.status == "ok" and ours.status == "infeasible"
    ratio = our_cost / their_cost if all(solved) else np.nan
    return Match(seed, case.kind, *solved, theirs.status == "infeasible", lost, ratio, ours.fallback)


def summary(title: str, matches: list[Match]) -> list[object]:
    solvable = [match for match in matches if match.ipopt_solved]
    ratios = [match.ratio for match in solvable if match.solved]
    return [
        title,
        len(matches),
        len(solvable),
        sum(match.infeasible for match in solvable),
        len(ratios),
        f"{max(ratios, default=np.nan):.6f}",
        sum(ratio < 1 - MOST_EXCESS for ratio in ratios),
        sum(match.fell_back for match in matches),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bench_robustness", description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    matches = [compare(seed) for seed in range(parser.parse_args().count)]
    header = ["Kind", "Problems", "IPOPT solves", "with impossible limits", '"auto" solves of those']
    measure.print_table(
        [*header, "Worst cost ratio", "0.1 % cheaper", "Fell back"],
        [*(summary(kind, [m for m in matches if m.kind == kind]) for kind in KINDS), summary("all", matches)],
    )
    worse = [m for m in matches if m.ipopt_solved and (m.lost_limits or not m.ratio <= 1 + MOST_EXCESS)]
    print(f"All that IPOPT solves, within its limits and 0.1 % of its cost: {measure.verdict(not worse)}.")
    for match in worse:
        cause = (
            "failed" if not match.solved else "broke limits" if match.lost_limits else f"{match.ratio:.4f}"
        )
        print(f"- Seed {match.seed} ({match.kind}): {cause}")


if __name__ == "__main__":
    main()
