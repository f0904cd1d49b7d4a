"""The few lines that end a run."""

from collections.abc import Iterable, Iterator
from typing import Any

from chess_cli.plain_text import printable
from chess_cli.quantities import duration, size_text

UNIT_SYMBOLS = {"hartree": "Ha", "rydberg": "Ry", "ev": "eV"}
SPIN_NAMES = {1: " up", 2: " down"}
# A screenful. The report has them all.
EIGENVALUES_SHOWN = 30
FRAGMENTS_SHOWN = 15
# A line has room for this many columns of weights. Of more projections, and of the atoms, it shows
# a level's few largest.
WEIGHT_COLUMNS, LARGEST_SHOWN = 6, 2
#: Their errors are energies.
LEVEL_COMMANDS = ("eigs", "fermi", "bands")

Rows = Iterator[tuple[str, str]]


def table(rows: Iterable[tuple[str, str]]) -> str:
    """Labels and values in two columns."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)


def counted(count: int, noun: str) -> str:
    """A number with its noun: 1 rank, 2 ranks."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def summarise(report: dict[str, Any], report_path: str, dry_run: bool) -> str:
    """The main figures of a report."""
    rows = list(_prediction(report) if dry_run else _outcome(report))
    paths = [file["path"] for file in report["outputs"].values()]
    paths += [] if report_path == "-" else [report_path]
    return table([*rows, ("Wrote", ", ".join(paths))] if paths else rows)


def _prediction(report: dict[str, Any]) -> Rows:
    prediction = report["prediction"]
    yield "Dry run", f"n = {report['n']:,}, {report['method']}, on {_workers(report)}"
    yield from _system(report)
    if prediction["npl"]:
        yield "Degree", f"about {prediction['npl']:,}"
    yield "Memory", f"about {size_text(prediction['memory_bytes'])} a rank"
    yield "Time", f"about {duration(max(1, prediction['seconds']), digits=0)}"


def _outcome(report: dict[str, Any]) -> Rows:
    unit = UNIT_SYMBOLS[report["units"]]
    degree = f", degree {report['npl']:,}" if report["npl"] else ""
    yield "Solved", f"n = {report['n']:,}, {report['method']}{degree}"
    yield from _system(report)
    yield from _kpoints(report)
    if report.get("dropped_directions"):
        yield "Dropped", f"{counted(report['dropped_directions'], 'direction')} of S"
    if report["command"] == "bands":
        yield "Bands", f"{min(report['indices']):,} to {max(report['indices']):,}"
    if report["command"] in ("fermi", "bands", "dos"):
        yield from _fermi_level(report, unit)
    if report["command"] == "foe":
        yield from _energies(report, unit)
        yield from _fragments(report)
    if report["command"] == "eigs":
        yield from _eigenvalues(report, unit)
    yield from _errors(report["errors"], unit if report["command"] in LEVEL_COMMANDS else None)
    time, memory = duration(report["timings"]["total"]), size_text(report["peak_memory_bytes"])
    yield "Took", f"{time} on {_workers(report)}, {memory} a rank"


def _system(report: dict[str, Any]) -> Rows:
    """What was taken to go with H, and on whose word."""
    if "system" in report:
        overlap, units, spin = map(report["system"].get, ("overlap", "units", "spin_degeneracy"))
        yield "S", f"{overlap['value']} ({overlap['source']})"
        yield "Units", f"{UNIT_SYMBOLS[units['value']]} ({units['source']})"
        yield "Spin", f"{counted(spin['value'], 'electron')} a state ({spin['source']})"


def _kpoints(report: dict[str, Any]) -> Rows:
    if "kpoints" in report:
        yield "Path", counted(len(report["kpoints"]), "k-point")
    if "kmesh" in report:
        solved = counted(report["kpoints_solved"], "k-point")
        shift = report["kshift"]
        moved = " shifted by ({:.6g}, {:.6g}, {:.6g}) steps".format(*shift) if any(shift) else ""
        yield "Mesh", f"{' x '.join(map(str, report['kmesh']))}{moved}, from {solved}"
    if "kpoint" in report:
        yield "k-point", "({:.6g}, {:.6g}, {:.6g})".format(*report["kpoint"])


def _energies(report: dict[str, Any], unit: str) -> Rows:
    yield "Electrons", f"{report['electrons']:.10g}"
    yield "Band energy", f"{report['band_energy']:.10g} {unit}"
    if report.get("entropy_term") and report.get("free_energy") is not None:
        yield "Free energy", f"{report['free_energy']:.10g} {unit}"
    yield from _fermi_level(report, unit)


def _fragments(report: dict[str, Any]) -> Rows:
    """A small table. Of many fragments it shows the least pure, which are the doubtful ones."""
    if not (fragments := report.get("fragments")):
        return
    shown, has_charges = fragments, fragments[0]["charge"] is not None
    if len(fragments) > FRAGMENTS_SHOWN:
        shown = sorted(fragments, key=lambda each: each["purity"] or 0)[:FRAGMENTS_SHOWN]
    keys = ["population", *["charge"] * has_charges, "purity"]
    width = max(len(each["label"]) for each in [*shown, {"label": "label"}])

    def line(label: str, atoms: Any, cells: Iterable[str]) -> str:
        return f"{label:<{width}}{atoms:>7}" + "".join(f"{cell:>12}" for cell in cells)

    yield counted(len(fragments), "fragment"), line("label", "atoms", keys)
    for each in shown:
        cells = ("none" if each[key] is None else f"{each[key]:z.4f}" for key in keys)
        yield "", line(each["label"], len(each["atoms"]), cells)
    if shown is not fragments:
        yield "", f"and {len(fragments) - len(shown):,} purer ones in the report"
    if not has_charges:
        yield "Charges", "unknown: no input states the atoms' valence electrons"


def _fermi_level(report: dict[str, Any], unit: str) -> Rows:
    digits = 6 if report["command"] == "foe" else 8
    if report.get("mu") is not None:
        levels = report["mu"] if isinstance(report["mu"], list | tuple) else [report["mu"]]
        yield "mu", ", ".join("none" if mu is None else f"{mu:.{digits}g} {unit}" for mu in levels)
    if report.get("metallic"):
        yield "Gap", "none: a band is partly filled"
    elif report.get("gap") is not None:
        yield "Gap", _gap(report, unit, digits)
    for spin, edges in enumerate(report.get("spin_edges") or (), 1):
        yield f"Gap{SPIN_NAMES[spin]}", _gap(edges, unit, digits)
    for edge in ("homo", "lumo"):
        if report.get(f"{edge}_kpoint") and "kpoint" not in report and not report["metallic"]:
            yield (
                edge.upper(),
                "at k = ({:.6g}, {:.6g}, {:.6g})".format(*report[f"{edge}_kpoint"]),
            )


def _gap(edges: dict[str, Any], unit: str, digits: int) -> str:
    """An empty spin has no HOMO, and a full one no LUMO."""
    known = [key for key in ("homo", "lumo") if edges[key] is not None]
    levels = ", ".join(f"{key.upper()} {edges[key]:.{digits}g}" for key in known)
    gap = "none" if edges["gap"] is None else f"{edges['gap']:.6g} {unit}"
    return f"{gap} ({levels})" if levels else gap


def _eigenvalues(report: dict[str, Any], unit: str) -> Rows:
    count = len(report["indices"])
    shown = range(min(count, EIGENVALUES_SHOWN))
    energies = [f"{report['eigenvalues'][k]: #.10g} {unit}" for k in shown]
    columns = [[" energy", *energies], *_weight_columns(report, shown)]
    padded = ([cell.ljust(max(map(len, column))) for cell in column] for column in columns)
    heading, *lines = ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    if lines and len(columns) > 1:
        yield "", heading
    for k, line in enumerate(lines):
        spin = SPIN_NAMES[report["spins"][k]] if report["spins"] else ""
        yield f"Eigenvalue {report['indices'][k]}{spin}", line
    if count > EIGENVALUES_SHOWN:
        yield "", f"and {count - EIGENVALUES_SHOWN:,} more in the report"
    if not count:
        yield "Eigenvalues", "none in the interval"


def _weight_columns(report: dict[str, Any], shown: range) -> Iterator[list[str]]:
    """Where the levels live. Each column has its heading, and then a cell for each level."""

    def largest(parts: Iterable[tuple[Any, float]]) -> str:
        parts = sorted(parts, key=lambda part: -round(part[1], 6))[:LARGEST_SHOWN]
        return ", ".join(f"{name} ({weight:#.2g})" for name, weight in parts if weight > 1e-6)

    weights = [(printable(label), each) for label, each in (report.get("weights") or {}).items()]
    if len(weights) > WEIGHT_COLUMNS:
        cells = (largest((label, each[k]) for label, each in weights) for k in shown)
        yield [f"largest of {len(weights):,} weights", *cells]
    else:
        yield from ([label, *(f"{each[k]:z.3f}" for k in shown)] for label, each in weights)
    if report.get("participation"):
        yield ["participation", *(f"{report['participation'][k]:,.1f} atoms" for k in shown)]
        leading = (report["leading_atoms"][k] for k in shown)
        pairs = (zip(each["atoms"], each["weights"], strict=True) for each in leading)
        yield ["leading atoms", *map(largest, pairs)]


def _errors(errors: dict[str, Any], unit: str | None) -> Rows:
    if errors.get("estimate") is not None:
        asked = f" (tolerance {errors['tolerance']:g})" if errors.get("tolerance") else ""
        error = f"{errors['estimate']:.1e}"
        if errors.get("on_pattern") is not None:
            written = f"{errors['on_pattern']:.1e} in the written elements"
            error = f"{written}; {error} with those outside the pattern"
        yield "Error", f"{error}{f' {unit}' if unit else asked}"
    for key, label in (("round_trip", "Round trip"), ("lapack", "From LAPACK")):
        if errors.get(key) is not None:
            yield label, f"{errors[key]:.1e}"


def _workers(report: dict[str, Any]) -> str:
    return f"{counted(report['ranks'], 'rank')} of {counted(report['threads'], 'thread')}"
