#!/usr/bin/env python3
"""Time whole `chess` processes against their peers, in one run, and print the table.

    python scripts/benchmark.py [CASE ...] [--folder DIR] [--repeats 3] [--plot scaling.png]
    python scripts/benchmark.py --cell CELL.npz NX NY NZ [--kt 0.00095]

Use an idle machine. All cases take about an hour on two cores, and 12 GB of disk in the folder,
where inputs are kept for the next run. A row counts only if its error is within the tolerance.
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from bench import BOLTZMANN, Bench, Row, Timing, faster, sgemm_rate
from bench_molecules import box, enzyme, loop, molecules

WATER = {
    6000: (2, 2, 2),
    12_000: (4, 2, 2),
    24_000: (4, 4, 2),
    48_000: (4, 4, 4),
    96_000: (4, 4, 8),
}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"}
# Above this size LAPACK is not run, but scaled by n^3 from a supercell of about the second size.
LARGEST_DENSE, STAND_IN = 10_000, 4500


def _name(cell: str | Path, shape: tuple[int, ...], run: Timing) -> str:
    return f"`{Path(cell).stem}` {' '.join(map(str, shape))}, n = {run.report['n']:,}"


def against_lapack(
    bench: Bench, cell: str | Path, shape: tuple[int, ...], kt: float = 0.0, repeats: int | None = 1
) -> Iterator[Row]:
    """`foe` with no options, and by Chebyshev polynomials if it leaves them."""
    system = bench.system(cell, shape, kt)
    options = ("--smearing", "fermi", "--width", kt) if kt else ()
    run = bench.foe(system, *options, repeats=repeats)
    n, smaller, more = run.report["n"], list(shape), ""
    while n > LARGEST_DENSE and n * np.prod(smaller) / np.prod(shape) > 1.5 * STAND_IN:
        smaller[int(np.argmax(smaller))] -= 1
    lapack = bench.lapack_density(bench.system(cell, tuple(smaller), kt), kt)
    if n > LARGEST_DENSE:
        lapack *= (np.prod(shape) / np.prod(smaller)) ** 3
        more = f" by n^3; {run.memory / 2**30:.1f} GiB"
    title = f"`foe`, {_name(cell, shape, run)}" + (f", kT = {kt:.2g}" if kt else "")
    if run.report["method"] != "lapack":
        yield faster(title, run, lapack, more)
        return
    yield faster(title, run, lapack, "; it diagonalises")
    run = bench.foe(system, *options, "--method", "nested", repeats=repeats)
    yield faster("the same, `--method nested`", run, lapack)


def powers(
    bench: Bench, cell: str | Path, shape: tuple[int, ...], exponents=(-0.5, -1), repeats=1
) -> Iterator[Row]:
    system = bench.system(cell, shape)
    for a in exponents:
        run = bench.power(system, a, repeats=repeats)
        title = f"`power -a {a}`, {_name(cell, shape, run)}"
        yield faster(title, run, bench.lapack_power(system, a), f"; {run.report['method']}")


def water(bench: Bench) -> Iterator[Row]:
    yield from against_lapack(bench, "water", WATER[6000], repeats=None)
    series = bench.foe(bench.system("water", WATER[6000]), "--method", "series")
    yield faster("the same, `--method series`", series, bench.records["lapack"])


def doped(bench: Bench) -> Iterator[Row]:
    yield from against_lapack(bench, "doped_water", WATER[6000])


def power(bench: Bench) -> Iterator[Row]:
    yield from powers(bench, "water", WATER[6000], [-0.5], None)


def full(bench: Bench) -> Iterator[Row]:
    yield from against_lapack(bench, "silicon", (3, 3, 3))
    yield from against_lapack(bench, "metal", (3, 3, 3), 0.01)


def _real_cells(bench: Bench, water_shape: tuple, sheet_shape: tuple) -> list[tuple]:
    """The two cells that are other people's."""
    if bench.other_codes is None:
        print("(CP2K's water and DeepH's MoTe2 need --other-codes.)")
        return []
    return [
        (bench.other_codes / "cp2k" / "water_dzvp.npz", water_shape),
        (bench.other_codes / "deeph" / "mote2.npz", sheet_shape),
    ]


def real(bench: Bench) -> Iterator[Row]:
    for cell in [*_real_cells(bench, (2, 2, 2), (9, 9, 1)), ("silicon_dzvp", (4, 4, 4))]:
        yield from against_lapack(bench, *cell)


def real_power(bench: Bench) -> Iterator[Row]:
    for cell in [*_real_cells(bench, (2, 2, 2), (9, 9, 1)), ("silicon_dzvp", (4, 4, 4))]:
        yield from powers(bench, *cell)


def real_large(bench: Bench) -> Iterator[Row]:
    for cell in _real_cells(bench, (3, 3, 3), (21, 21, 1)):
        yield from against_lapack(bench, *cell)


def metals(bench: Bench) -> Iterator[Row]:
    kt = round(300 * BOLTZMANN, 5)
    *rows, cold = against_lapack(bench, "aluminium", (7, 7, 7), kt)
    options = "--smearing", "fermi", "--width", 10 * kt, "--method", "nested"
    hot = bench.foe(bench.system("aluminium", (7, 7, 7), 10 * kt), *options, repeats=1)
    detail = f"{cold.run.seconds:.1f} s against {hot.seconds:.1f} s"
    yield from (*rows, cold)
    yield Row("its time over that at 3000 K", cold.run.seconds / hot.seconds, "{:.2f}", detail, hot)
    yield from against_lapack(bench, "graphene_dzvp", (14, 8, 1), kt)


def scaling(bench: Bench) -> Iterator[Row]:
    runs = {
        n: bench.foe(bench.system("water", shape), repeats=None if n < 20_000 else 1)
        for n, shape in WATER.items()
    }
    small, large, peak = runs[6000], runs[96_000], sgemm_rate(bench.threads)
    bench.records["scaling"] = [(n, run.seconds, run.memory) for n, run in runs.items()]
    title = "`foe`, `water`, n = 96,000: time a column over that at n = 6000"
    detail = f"{large.seconds:.1f} s; {large.memory / 2**30:.1f} GiB"
    yield Row(title, large.seconds / 16 / small.seconds, "{:.2f}", detail, large)
    for n, run in (("6000", small), ("96,000", large)):
        detail = f"{run.kernel_rate:.0f} against {peak:.0f} GFLOP/s"
        title = f"block kernel against SGEMM, n = {n}"
        yield Row(title, 100 * run.kernel_rate / peak, "{:.0f}%", detail, run)


def threads(bench: Bench) -> Iterator[Row]:
    """The median gain of pairs of runs. The runs of a pair follow each other, as machines drift."""
    system = bench.system("water", WATER[24_000])
    pairs = [
        [bench.foe(system, "--threads", count, repeats=1) for count in (1, 2)]
        for _ in range(bench.repeats)
    ]
    pairs.sort(key=lambda pair: pair[0].seconds / pair[1].seconds)
    alone, both = pairs[(len(pairs) - 1) // 2]
    detail = f"{both.seconds:.1f} s against {alone.seconds:.1f} s; {len(pairs)} pairs"
    title = "two threads against one, n = 24,000"
    yield Row(title, alone.seconds / both.seconds, "{:.2f}x", detail, both)


def avx2(bench: Bench) -> Iterator[Row]:
    run = bench.foe(bench.system("water", WATER[6000]), env=AVX2)
    share = 100 * run.kernel_rate / sgemm_rate(bench.threads)
    title = "block kernel compiled for AVX2 against SGEMM, n = 6000"
    yield Row(title, share, "{:.0f}%", f"{run.kernel_rate:.0f} GFLOP/s", run)


def small(bench: Bench) -> Iterator[Row]:
    if bench.other_codes is None:
        print("(The small cases need --other-codes.)")
        return
    folder = bench.other_codes / "bigdft"
    names = [folder / f"{name}_sparse-evals.txt.gz" for name in ("overlap", "hamiltonian")]
    run = bench.foe_of_files(*names, "--metadata", folder / "sparsematrix_metadata-evals.dat")
    yield Row("BigDFT's n = 306 files, `foe`", run.seconds, "{:.2f} s", "", run)
    run = bench.foe_of_files(*(bench.other_codes / f"elsi/{name}_real.csc" for name in "SH"))
    yield Row("ELSI's n = 288 files, `foe`", run.seconds, "{:.2f} s", "", run)


def first_run(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as empty:
        run = bench.foe(
            bench.system("water", WATER[6000]), env={"CHESS_CACHE_DIR": empty}, repeats=1
        )
    yield Row("first run, compiling included, n = 6000", run.seconds, "{:.1f} s", "", run)


def eigs(bench: Bench) -> Iterator[Row]:
    system = bench.system("water", WATER[24_000])
    foe, run = bench.foe(system, repeats=1), bench.eigs(system, "homo-2:lumo+2")
    title = "`eigs --refine`, homo-2:lumo+2, n = 24,000: its time over that of `foe`"
    yield Row(title, run.seconds / foe.seconds, "{:.1f}", run.report["method"], run)


_MOLECULES = (molecules, enzyme, loop, box)
_MINIMAL = (water, doped, power, full, scaling, threads, avx2, small, first_run, eigs)
CASES: dict[str, Callable[[Bench], Iterator[Row]]] = {
    case.__name__: case for case in (*_MOLECULES, *_MINIMAL, real, real_power, metals, real_large)
}


def plot(records: dict, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    n, seconds, memory = np.array(records["scaling"]).T
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.loglog(n, seconds, "o-", label="chess foe, whole process")
    right.loglog(n, memory / 2**30, "o-", label="chess foe, peak")
    if "lapack" in records:
        left.loglog(
            n[:3],
            records["lapack"] * (n[:3] / 6000) ** 3,
            "s--",
            markevery=[0],
            label="LAPACK, measured once, then n³",
        )
    right.loglog(n[:3], 4 * 8 * n[:3] ** 2 / 2**30, "--", label="four dense matrices")
    for axes, label in ((left, "seconds"), (right, "GiB")):
        axes.set(xlabel="basis functions (water)", ylabel=label)
        axes.set_xticks(n, [f"{size:,.0f}" for size in n])
        axes.xaxis.set_minor_locator(plt.NullLocator())
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument(
        "--folder", type=Path, default=Path(tempfile.gettempdir(), "chess-benchmark")
    )
    parser.add_argument(
        "--other-codes", type=Path, help="a folder with other programs' files, cells and molecules"
    )
    parser.add_argument(
        "--repeats", type=int, default=3, help="of short runs and of pairs; the median counts"
    )
    parser.add_argument("--plot", type=Path, help="draw the case `scaling`")
    parser.add_argument(
        "--cell", nargs=4, metavar=("CELL", "NX", "NY", "NZ"), help="time a supercell of any cell"
    )
    parser.add_argument("--kt", type=float, default=0.0, help="Fermi smearing for --cell")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(unknown)}")
    bench = Bench(args.folder, args.repeats, args.other_codes)
    print(Row.HEADER)
    if args.cell:
        cell, shape = args.cell[0], tuple(map(int, args.cell[1:]))
        for row in against_lapack(bench, cell, shape, args.kt):
            print(row, flush=True)
    for name in args.cases or ([] if args.cell else CASES):
        for row in CASES[name](bench):
            print(row, flush=True)
        (args.folder / "records.json").write_text(json.dumps(bench.records))
    if args.plot:
        plot(bench.records, args.plot)


if __name__ == "__main__":
    main()
