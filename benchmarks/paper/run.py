"""Repeat the experiments of Hau-Riege et al. (2004). docs/paper.md discusses the results."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from speden_hpc.parallel.threads import start_with_one_thread

start_with_one_thread()
sys.path[0] = str(Path(__file__).resolve().parents[2])

from benchmarks.paper import atoms, figures, planes  # noqa: E402
from benchmarks.paper.molecules import molecule  # noqa: E402
from speden_hpc.cli.lengths import length  # noqa: E402
from speden_hpc.parallel.team import Team  # noqa: E402
from speden_hpc.parallel.world import run_on_all_ranks  # noqa: E402
from speden_hpc.run.runfile import parse_assignment  # noqa: E402

MOLECULES = 4


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def each(values: Iterable[object], measure: str, form: str) -> str:
    return " ".join(format(getattr(value, measure), form) for value in values)


def scores(rows: atoms.Rows) -> str:
    forms = {"rms": ".2f", "rms_eden": ".2f", "phase_error": ".0f", "r_factor": ".2f", "count_error": ".2f"}
    radius = next(iter(rows.values()))[0].count_radius
    return table(
        ["Run", "RMS", "RMS, EDEN's", "Phase (°)", "R", f"Count error within {radius:.1f} Å", "Correct"],
        (
            [name, *(each(row, *form) for form in forms.items()), str(sum(one.is_correct for one in row))]
            for name, row in rows.items()
        ),
    )


def experiment(team: Team, letter: str, arguments: argparse.Namespace) -> Iterator[str]:
    """Its tables. The first rank draws its figures."""
    out = arguments.out
    cases = [molecule(team, out, seed) for seed in range(MOLECULES)]
    if letter == "a":
        yield scores(atoms.cell_size(cases))
    if letter == "b":
        yield scores(atoms.few_observations(cases))
    if letter == "c":
        rows = atoms.missing_atoms(cases) | atoms.weaker_phase_extension(cases)
        team.on_root(lambda: figures.missing_atoms(rows, out / "paper-missing-atoms.png"))
        yield scores(rows)
    if letter == "d":
        rows = atoms.number_of_patterns(cases)
        shares = atoms.completeness(MOLECULES)
        team.on_root(lambda: figures.completeness(shares, out / "paper-completeness.png"))
        team.on_root(lambda: figures.patterns(rows, out / "paper-patterns.png"))
        yield table(
            ["Patterns", "Observations", "Cells of 2/a", "1/a", "1/3a", "1/6a"],
            ([str(n), f"{row[0]:.0f}", *(f"{100 * x:.0f} %" for x in row[1:])] for n, row in shares.items()),
        )
        yield scores(rows)
    if letter == "e":
        yield gold_balls(team, out)
    if letter == "f":
        yield measured_pattern(team, arguments)


def gold_balls(team: Team, out: Path) -> str:
    runs = [planes.gold(team, out, seed) for seed in range(MOLECULES)]
    case, maps = runs[0]
    start, solved, _, unaided = maps.values()
    shown = {"90 nm start": start, "empty target (black)": planes.gold_weights(case), "solution": solved}
    shown["from an empty box, empty target"] = unaided
    team.on_root(lambda: figures.pictures(shown, 3200, out / "paper-gold.png", case.atoms))
    rows = {name: [planes.balls_in_place(found[name], one.atoms) for one, found in runs] for name in maps}
    forms = {"in_place": "d", "rms": ".2f", "phase_error": ".0f"}
    return table(
        ["Run", "Balls in place", "RMS", "Phase (°)"],
        ([name, *(each(row, *form) for form in forms.items())] for name, row in rows.items()),
    )


def measured_pattern(team: Team, arguments: argparse.Namespace) -> str:
    if arguments.pattern is None:
        return 'Not run: it needs your pattern, as in make paper ARGS="--pattern FILE --size N".'
    values = dict(map(parse_assignment, arguments.set)) | {"size": arguments.size}
    maps, rows = planes.measured(team, arguments.out, arguments.pattern, values)
    refined, weights = maps.pop("refined"), maps.pop("weights")
    shown = maps | {"empty target (black)": weights, "refined": refined}
    team.on_root(lambda: figures.pictures(shown, 0.6 * arguments.size, arguments.out / "paper-measured.png"))
    text = table(
        ["Map", "R", "RMS from the first", "Phase (°)", "Principal radii"],
        (
            [name, f"{r[1]:.3f}", f"{r[2]:.2f}", f"{r[3]:.0f}", f"{r[4]:.2f}, {r[5]:.2f}"]
            for name, r in rows.items()
        ),
    )
    resolution = rows["refined"][0]
    covered = weights.values.mean()
    return f"{text}\n\nThe resolution is {resolution:.3g}, and the target covers {covered:.1%} of the cell."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=list("abcdef"), default=list("abcdef"), help="these experiments")
    add("--out", type=Path, default=Path("out/paper"), help="its files are replaced; default: out/paper")
    add("--pattern", metavar="FILE", help="a measured pattern, for experiment f")
    add("--size", type=length, help="of its particle")
    add("--set", metavar="KEY=VALUE", action="append", default=[], help="a setting for reading it")
    arguments = parser.parse_args()
    if (arguments.pattern is None) != (arguments.size is None):
        parser.error("give --pattern and --size together")

    def run(team: Team) -> None:
        team.on_root(lambda: arguments.out.mkdir(parents=True, exist_ok=True))
        for letter in arguments.only:
            text = "\n\n".join([f"## Experiment {letter}", *experiment(team, letter, arguments)]) + "\n"
            if team.is_root:
                (arguments.out / f"{letter}.md").write_text(text, encoding="utf-8")
                print(text, flush=True)

    return run_on_all_ranks(run)


if __name__ == "__main__":
    sys.exit(main())
