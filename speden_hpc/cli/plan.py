"""`speden plan`."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from speden_hpc.base.errors import InputError
from speden_hpc.cli.flags import add_flags, settings_of

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team
    from speden_hpc.run.resource_model import Job

MOST_RANKS = 4096
"""The model looks at every rank, so it is slow for more."""
LEAST_SHOWN_BYTES = 1e7


def configure(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, inputs="*")
    parser.add_argument(
        "--ranks", metavar="N", type=int, help="the number of ranks to plan for; default: a sensible number"
    )
    parser.add_argument(
        "--shots",
        metavar="N",
        type=int,
        default=10_000,
        help="the number of shots, with no INPUT; default: 10000",
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON")


def run(arguments: argparse.Namespace, team: "Team") -> None:
    from speden_hpc.reduction.inputs import open_all
    from speden_hpc.run.plan import imagined_job, recorded_job
    from speden_hpc.run.time_model import slowness

    if not (arguments.ranks is None or 1 <= arguments.ranks <= MOST_RANKS) or arguments.shots < 1:
        raise InputError(
            f"--ranks or --shots is out of range.\nGive 1 to {MOST_RANKS} ranks and at least one shot."
        )
    settings = settings_of(arguments, team)
    opened = open_all(team, settings, "or find") if settings.inputs else []

    def work() -> None:
        job = recorded_job(settings, opened) if settings.inputs else imagined_job(settings, arguments.shots)
        plan = _figures(job, arguments.ranks, slowness())
        print(json.dumps(plan) if arguments.json else _text(job, plan), flush=True)

    team.on_root(work)


def _figures(job: "Job", asked: int | None, slowness: float) -> dict[str, Any]:
    from speden_hpc.run.plan import rank_bytes, sensible_ranks
    from speden_hpc.run.resource_model import Footprint
    from speden_hpc.run.time_model import seconds_by_stage

    sensible = sensible_ranks(job)
    footprint = Footprint(job, asked or sensible)
    messages, sent = footprint.traffic()
    seconds = {name: slowness * part for name, part in seconds_by_stage(job, footprint.ranks).items()}
    return {
        "box": job.lattice.box,
        "cell": job.lattice.cell,
        "observations": round(job.fitted),
        "merged": job.merged,
        "shots": job.shots,
        "maps": job.maps,
        "sensible_ranks": sensible,
        "ranks": footprint.ranks,
        "bytes_per_rank": round(rank_bytes(job, footprint.ranks)),
        "bytes_by_stage": {name: round(peak) for name, peak in footprint.bytes_by_stage().items()},
        "bytes_of_shot_tables": -(-job.table_bytes // footprint.ranks),
        "slowness": slowness,
        "seconds": sum(seconds.values()),
        "seconds_by_stage": seconds,
        "seconds_per_pass": slowness * footprint.pass_seconds(),
        "messages_per_pass": int(messages.max()),
        "bytes_per_pass": round(sent.max()),
    }


def _text(job: "Job", plan: dict[str, Any]) -> str:
    box, cell = (" × ".join(map(str, plan[name])) for name in ("box", "cell"))
    lines = [
        f"A box of {box} sites in a cell of {cell}.",
        f"About {plan['observations']:,} observations{', after merging' * job.merged}.",
        f"A sensible number of ranks is {plan['sensible_ranks']}.",
        "",
        "These are a model's figures, not measurements, for cores like this one.",
        "Much junk, or a search that needs many starts, can triple the times.",
        *_shot_lines(job),
        "",
        *_stage_table(plan),
        "",
        *_rank_table(job, plan),
    ]
    return "\n".join(lines)


def _shot_lines(job: "Job") -> list[str]:
    lines = []
    if job.frames > job.shots:
        lines.append(f"To judge by the first frames, about {job.shots:,} of the {job.frames:,} are hits.")
    if job.sorts and job.maps == 1:
        lines.append("The shots are taken to show one particle. To plan for more, give --classes.")
    if job.orients and not job.edge_photons:
        lines.append("The shots are taken to be dim. Bright ones are oriented sooner, and in less memory.")
    if job.table_bytes >= LEAST_SHOWN_BYTES:
        lines.append(
            f"Up to {job.table_bytes / 1e9:.2f} GB are the shots' tables, which the ranks share out."
        )
    return lines


def _stage_table(plan: dict[str, Any]) -> list[str]:
    from speden_hpc.run.resource_model import IDLE_BYTES

    lines = [
        f"On {plan['ranks']} rank{'s' * (plan['ranks'] > 1)}:",
        f"{'stage':>7}{'GB a rank':>12}{'time':>12}",
    ]
    for name, seconds in plan["seconds_by_stage"].items():
        peak = IDLE_BYTES + plan["bytes_by_stage"].get(name, 0)
        lines.append(f"{name:>7}{peak / 1e9:12.2f}{_duration(seconds):>12}")
    return lines


def _rank_table(job: "Job", plan: dict[str, Any]) -> list[str]:
    lines = [
        "The whole job. A pass is one evaluation of the cost and its gradient.",
        f"{'ranks':>7}{'GB a rank':>12}{'time':>12}{'s a pass':>12}",
    ]
    most = min(4 * plan["sensible_ranks"], job.lattice.box[0], MOST_RANKS)
    powers = (1 << exponent for exponent in range(most.bit_length()))
    for ranks in sorted({*powers, plan["ranks"]}):
        row = _figures(job, ranks, plan["slowness"])
        times = f"{_duration(row['seconds']):>12}{row['seconds_per_pass']:12.2g}"
        mark = "  ←" * (ranks == plan["ranks"])
        lines.append(f"{ranks:7}{row['bytes_per_rank'] / 1e9:12.2f}{times}{mark}")
    return lines


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
