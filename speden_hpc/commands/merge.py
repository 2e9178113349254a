"""Shots to a file of merged observations: oriented if need be, and with the flaws that need no map fitted."""

import os
import shlex
from dataclasses import replace
from pathlib import Path

from speden_hpc.base.atomic_write import draft_of
from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.commands.merge_export import EXPORTED, check_export, write_export
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.files.merged_h5 import write_merged
from speden_hpc.method.macrocycles import ShotModel, cleaned
from speden_hpc.observations.shot_parameters import ShotParameters
from speden_hpc.orientation.oriented import oriented, with_enough_free_hits
from speden_hpc.parallel.team import Team
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.geometry_check import with_checked_geometry
from speden_hpc.reduction.inputs import describe, open_inputs
from speden_hpc.reduction.read import RawData, read, read_placed
from speden_hpc.reduction.reduce import amplitude_unit, dataset_of
from speden_hpc.reduction.spikes import without_spikes
from speden_hpc.reduction.stream import Stream
from speden_hpc.run.plan import check_memory
from speden_hpc.runtime.progress import log, logging_to
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings


def merge(
    team: Team, settings: Settings, path: Path, export: Path | None = None, overwrite: bool = False
) -> None:
    """`settings.read.merge` must be set. `export` is a folder for other programs' files. Collective."""
    shots = open_inputs(team, settings, "or find")
    if shots is None:
        raise InputError(f"{settings.inputs[0]} is merged already.\nGive it to `speden solve`.")
    shots = without_spikes(with_checked_geometry(team, shots, settings))
    if export is not None:
        check_export(team, shots, describe(shots, settings))
    team.on_root(lambda: _check_targets(path, export, shots.files, overwrite))
    check_memory(team, settings, shots, stages=("orient", "read"))
    with logging_to(team, None):
        for note in shots.notes:
            log.info("%s", note)
        placed, found, store = shots, None, Store(team)
        if not shots.has_orientations:
            settings = with_enough_free_hits(settings, shots, store)
            placed, found = oriented(shots, settings, store)
        if found is not None and not found.succeeded:
            raise SpedenError(f"{path} was not written, since the shots are not oriented.\n{found.failure}")
        merged = read(team, placed, settings)
        amplitude_unit(team, merged.about, merged.observations)  # refuses data with no signal
        data = None
        if placed.layout == "frames" and (export is not None or settings.shots.cycles):
            merged, data = _without_flaws(team, merged, placed, settings)
        write_merged(team, path, merged.observations, merged.about, merged.scales)
        if export is not None and data is not None:
            write_export(export, placed, merged, data)
        count = team.sum(len(merged.observations))
        log.info("%d observations. To solve them:\nspeden solve %s", count, shlex.quote(str(path)))


def _without_flaws(team: Team, raw: RawData, shots: Shots, settings: Settings) -> tuple[RawData, Dataset]:
    """`raw` itself if the shots are sound. A `Dataset` is rescaled and cut, so it only serves the fit."""
    store = Store(team)
    settings = settings.model_copy(update={"symmetry": None})  # which is imposed when the file is solved
    data = dataset_of(team, raw, shots, settings, store)
    data, fit = cleaned(data, shots, settings, ShotModel.of_scales(raw.scales), store)
    if not fit.parameters.beyond_scales:
        return raw, replace(data, parameters=ShotParameters(raw.scales))
    log.info("Fitted for the shots: %s.", ", ".join(fit.flaws.names))
    observations = read_placed(Stream(team, shots), data.about, fit.parameters, settings.model.dtype, True)
    observations = observations.with_weights_times(1 / raw.photon)
    return RawData(data.about, observations, fit.parameters.scales, raw.photon), data


def _check_targets(path: Path, export: Path | None, inputs: tuple[str, ...], overwrite: bool) -> None:
    exported = [] if export is None else [export / name for name in EXPORTED]
    if export is not None and path.resolve() in [each.resolve() for each in (export, *exported)]:
        raise InputError(f"--export needs the name {path} too.\nChoose another --out.")
    for target in (path, *exported):
        flag = "--out" if target is path else "--export"
        if target.is_dir() or target.resolve() in [Path(name).resolve() for name in inputs]:
            raise InputError(f"{target} is a folder or an input.\nGive {flag} a new name.")
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target} exists.\nGive --overwrite to replace it, or another {flag}.")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            draft_of(target).touch()
            draft_of(target).unlink()
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}.\nChoose another {flag}.") from error
