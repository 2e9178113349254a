"""What the settings ask of the classes, and whether the data allow it."""

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.settings.priors import PriorSettings
from speden_hpc.settings.run import MOST_CLASSES, Settings

FEWEST_SHOTS = 30
"""Of a class."""
FEWEST_TO_TRY = 200
"""With fewer shots in all, classes are looked for only if they are asked for."""


def classes_asked(settings: Settings) -> int | None:
    """None if the shots are to tell. A user who gives one model or a prior has said that there is one."""
    sorting = settings.sorting
    counts = {
        "--classes": settings.classes,
        "--start": len(sorting.models),
        "--symmetry": len(sorting.symmetries),
    }
    given = {flag: count for flag, count in counts.items() if count}
    if len(set(given.values())) > 1:
        told = " and ".join(f"{flag} gives {count}" for flag, count in given.items())
        raise InputError(
            f"the number of classes is unclear: {told}.\nGive one for each class, or one for all."
        )
    for one, several in (("start", "models"), ("symmetry", "symmetries")):
        if getattr(settings, one) and getattr(sorting, several):
            raise InputError(f"{one} and sorting.{several} are both given.\nKeep one of them.")
    if (count := next(iter(given.values()), None)) is not None and count > MOST_CLASSES:
        raise InputError(f"{count} classes are asked for.\nGive at most {MOST_CLASSES}.")
    return count or (1 if settings.start is not None or settings.prior != PriorSettings() else None)


def check_classes(settings: Settings, shots: Shots | None) -> None:
    """`shots` is None for a merged file."""
    count = classes_asked(settings) or 1
    if count == 1 and (settings.sorting.models or settings.sorting.symmetries):
        raise InputError("the lists in [sorting] are for two classes or more.\nGive --start or --symmetry.")
    if count == 1:
        return
    if shots is None or shots.layout != "frames" or settings.bragg:
        name = settings.inputs[0] if shots is None else shots.name
        raise InputError(f"{name} holds no separate shots to sort into {count} classes.\nGive --classes 1.")
    if shots.count < FEWEST_SHOTS * count:
        raise InputError(
            f"{shots.name} has {shots.count} shots, and each of {count} classes takes {FEWEST_SHOTS}.\n"
            "Give more shots, or fewer classes."
        )


def refuse_classes(settings: Settings, what: str) -> None:
    if (classes_asked(settings) or 1) > 1:
        raise InputError(f"{what} takes the shots as one particle's.\nUse `solve` for several classes.")


def settings_of_class(settings: Settings, index: int) -> Settings:
    """`index` is its place in the user's lists. A class that cannot be oriented must not end the others."""
    sorting = settings.sorting
    own = {
        "start": sorting.models[index] if sorting.models else settings.start,
        "symmetry": sorting.symmetries[index] if sorting.symmetries else settings.symmetry,
        "orient": settings.orient.model_copy(update={"required": False}),
    }
    return settings.model_copy(update=own | {"classes": 1, "sorting": type(sorting)()})
