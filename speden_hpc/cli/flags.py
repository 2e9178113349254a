"""The flags that `solve`, `hits`, `inspect`, `merge` and `plan` share. Each is short for one setting."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from speden_hpc.parallel.team import Team
    from speden_hpc.settings.run import Settings

FLAGS = {
    "--size": (
        "size",
        "LENGTH",
        "the particle's largest diameter, in Å or with a unit (60nm); default: from the hits",
    ),
    "--resolution": ("resolution", "LENGTH", "the resolution limit; default: as far as the data have signal"),
    "--density": ("density", "positive|real|complex", "the values that it may take; default: positive"),
    "--symmetry": ("symmetry", "GROUP", "impose Cn, Dn, T, O or I, whose axes are found; default: none"),
    "--classes": ("classes", "N|auto", "how many kinds of particle to sort the shots into; default: auto"),
    "--seed": ("seed", "N", "of the random starts, the held-out sets and the halves; default: 0"),
    "--detector": ("data.detector", "FILE", "a Dragonfly detector file, or a CrystFEL geometry"),
    "--orientations": (
        "data.orientations",
        "FILE",
        "one rotation a shot, such as a quaternion w x y z a line; or `find`, to ignore the input's own",
    ),
    "--wavelength": ("data.wavelength", "LENGTH", "of the beam, if the files do not state it"),
    "--mask": ("data.mask", "FILE", "an array that is not zero at bad pixels"),
    "--start": ("start", "MAP_OR_PDB", "refine this model in place of a search's map"),
    "--interpolation": (
        "model.interpolation",
        "exact|trilinear",
        "a non-uniform FFT (default), or the paper's Eq. 5",
    ),
}
OF_CLASSES = {"symmetry": "sorting.symmetries", "start": "sorting.models"}
"""What these stand for when they are given more than once."""


def add_flags(parser: argparse.ArgumentParser, inputs: str = "+") -> None:
    parser.add_argument(
        "inputs",
        metavar="INPUT",
        nargs=inputs,
        help="data files or a TOML run file; FILE.h5:/PATH picks a dataset",
    )
    for flag, (key, metavar, text) in FLAGS.items():
        if key in OF_CLASSES:
            parser.add_argument(
                flag, dest=key, metavar=metavar, action="append", help=f"{text}; or one a class"
            )
        else:
            parser.add_argument(flag, dest=key, metavar=metavar, help=text)
    parser.add_argument(
        "--bragg", action="store_true", default=None, help="the data are a scan through a Bragg peak"
    )
    parser.add_argument(
        "--series", action="store_true", default=None, help="each Bragg scan is a state of one crystal"
    )
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="any setting, such as refine.iterations=200",
    )


def settings_of(arguments: argparse.Namespace, team: "Team", **more: Any) -> "Settings":
    from speden_hpc.run.runfile import load_settings, parse_assignment

    given = {key: getattr(arguments, key) for key, _, _ in FLAGS.values()} | more
    given |= {"bragg": arguments.bragg, "series": arguments.series}
    for key, of_classes in OF_CLASSES.items():
        if values := given.pop(key):
            given |= {key: values[0]} if len(values) == 1 else {of_classes: values}
    with team.together():
        overrides = dict(map(parse_assignment, arguments.set))
        return load_settings(arguments.inputs, overrides | {k: v for k, v in given.items() if v is not None})
