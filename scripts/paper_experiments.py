#!/usr/bin/env python3
"""Repeat the experiments of the CheSS paper, and draw the plots of docs/paper.md.

    python scripts/paper_experiments.py                   all five: up to 15 minutes on two cores
    python scripts/paper_experiments.py inverse energy    only these
    python scripts/paper_experiments.py --redraw          the plots alone, from the stored numbers

The numbers go to scripts/paper/results and the plots to docs/figures, or both to --out.
"""

import argparse
import json
import logging
import time
from pathlib import Path
from typing import Any

from paper.measurements import EXPERIMENTS, warm_up
from paper.plots import draw

SCRIPTS = Path(__file__).resolve().parent


def measure(name: str, small: bool) -> list[dict[str, Any]]:
    print(f"{name}: {EXPERIMENTS[name].__doc__}", flush=True)
    rows, start = [], time.perf_counter()
    for row in EXPERIMENTS[name](small):
        row = {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}
        print(" ", *(f"{k}={v}" for k, v in row.items() if not isinstance(v, list)), flush=True)
        rows.append(row)
    print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--redraw", action="store_true", help="measure nothing")
    parser.add_argument("--small", action="store_true", help="try the code out on tiny matrices")
    parser.add_argument("--out", type=Path, help="a folder for the numbers and the plots")
    args = parser.parse_args()
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(EXPERIMENTS)}")
    if args.small and not args.out:
        parser.error("--small needs --out, so that it does not replace the documented results")
    numbers = args.out or SCRIPTS / "paper" / "results"
    figures = args.out or SCRIPTS.parent / "docs" / "figures"
    for folder in (numbers, figures):
        folder.mkdir(parents=True, exist_ok=True)

    # Fixed patterns draw a warning of their error, which is what is being measured.
    logging.getLogger("chess_cli").setLevel(logging.ERROR)
    if not args.redraw:
        warm_up()
    for name in args.names or EXPERIMENTS:
        stored = numbers / f"{name}.json"
        if not args.redraw:
            lines = ",\n".join(map(json.dumps, measure(name, args.small)))
            stored.write_text(f"[\n{lines}\n]\n")
        elif not stored.is_file():
            parser.error(f"{stored} is missing: run without --redraw first")
        draw(name, json.loads(stored.read_text()), figures / f"paper_{name}.png")


if __name__ == "__main__":
    main()
