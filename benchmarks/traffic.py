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

sys.path.append(str(ROOT))
from tests.support.counting import Counting


def counted(orientations):
    team = Team(Counting(world().comm))
    made = simulate("chain:1000:7", shots=48, resolution=3, orientations=orientations)
    settings = load_settings([], {"size": made.setup.size, "resolution": 3})
    data = reduce(team, made.shots(), settings)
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
    print("\n| Cell | Ranks | GB a rank | s a pass | Efficiency | Messages | MB sent |\n" + "|---" * 7 + "|")
    for cell, counts in (
        (256, (1, 4, 16, 64)),
        (512, (4, 16, 64, 256)),
        (1024, (64, 256, 1024)),
        (2048, (256, 1024)),
    ):
        job = imagined_job(load_settings([], {"size": 4 * (0.22 * cell - 2), "resolution": 4}), 10_000_000)
        for ranks in counts:
            model = Footprint(job, ranks)
            messages, sent = model.traffic()
            seconds = model.pass_seconds()
            efficiency = Footprint(job, 1).pass_seconds() / (ranks * seconds)
            figures = (
                f"{rank_bytes(job, ranks) / 1e9:.1f} | {seconds:.2g} | {efficiency:.2f} | {messages.max()}"
            )
            print(f"| {cell}³ | {ranks} | {figures} | {sent.max() / 1e6:.0f} |")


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
