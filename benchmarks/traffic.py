"""Each rank's messages, bytes and observations in a real pass, beside the model's. Nothing is timed."""

import sys

from timing import ROOT, launch  # first: it sets the threads before NumPy loads

# isort: split
import numpy as np

from speden_hpc.commands.simulate import simulate
from speden_hpc.model.estimate import Estimate
from speden_hpc.parallel.team import Team
from speden_hpc.parallel.world import world
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.refinement.refine import Misfit
from speden_hpc.run.plan import imagined_job, job_of, rank_bytes
from speden_hpc.run.resource_model import Footprint
from speden_hpc.run.runfile import load_settings
from speden_hpc.run.time_model import seconds_by_stage

sys.path.append(str(ROOT))
from tests.support.counting import Counting


def counted(orientations):
    team = Team(Counting(world().comm))
    made = simulate("chain:1000:7", shots=48, resolution=3, orientations=orientations)
    settings = load_settings([], {"size": made.setup.size, "resolution": 3})
    data = reduce(team, made.shots(), settings)[0]
    model = choose_model(data, settings.model)
    fit = Misfit(data, model, data.observations).term(Estimate(model.zeros(team), 0.0))
    team.comm.sent.clear()
    fit.evaluate(model.zeros(team), model.zeros(team))
    found = team.gather_array(np.array([len(team.comm.sent), sum(team.comm.sent), len(data.observations)]))
    messages, sent = Footprint(job_of(settings, made.shots()), team.size).traffic()
    cells = [
        team.size,
        orientations,
        f"{found[:, 2].max() / found[:, 2].mean():.3f}",
        f"{found[:, 0].max()} / {messages.max()}",
        f"{found[:, 1].max() / 1e3:.0f} / {sent.max() / 1e3:.0f}",
    ]
    if team.is_root:
        print(f"| {' | '.join(map(str, cells))} |")


def modelled():
    """For ten million dim shots with no orientations."""
    headings = (
        "Cell",
        "Ranks",
        "GB a rank",
        "Orienting",
        "Reading",
        "The rest",
        "s a pass",
        "Its efficiency",
    )
    print(f"\n| {' | '.join(headings)} |\n" + "|---" * len(headings) + "|")
    for cell, counts in (
        (128, (16, 64)),
        (256, (16, 64, 256)),
        (512, (64, 256)),
        (1024, (256, 1024)),
        (2048, (256, 1024)),
    ):
        given = {"size": 4 * (0.22 * cell - 2), "resolution": 4, "data.orientations": "find"}
        job = imagined_job(load_settings([], given), 10_000_000)
        for ranks in counts:
            seconds = Footprint(job, ranks).pass_seconds()
            efficiency = Footprint(job, 1).pass_seconds() / (ranks * seconds)
            stages = seconds_by_stage(job, ranks)
            times = [stages.pop("orient"), stages.pop("read"), sum(stages.values())]
            cells = [f"{cell}³", ranks, f"{rank_bytes(job, ranks) / 1e9:.1f}"]
            cells += [*(f"{part / 60:.1f} min" for part in times), f"{seconds:.2g}", f"{efficiency:.2f}"]
            print(f"| {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    if sys.argv[1:] == ["--rank"]:
        counted("random")
        counted("series")
    else:
        print(
            "| Ranks | Orientations | Busiest / mean | Messages, counted / model | kB, counted / model |\n"
            + "|---" * 5
            + "|"
        )
        for size in (2, 4, 16):
            print(launch(size, __file__, "--rank"), end="", flush=True)
        modelled()
