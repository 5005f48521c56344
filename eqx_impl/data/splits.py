"""Which of a source's named parts are for training, for testing and for validation."""

import logging
import re
from collections.abc import Callable, Collection

from .._support.errors import InputError
from .samples import Layout, Samples, Source

log = logging.getLogger(__name__)

_ROLES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("test", "testing", "t10k", "eval", "evaluation"), "test"),
    **dict.fromkeys(("validation", "valid", "val", "dev"), "validation"),
}


class Unlabelled(InputError):
    """Samples of which none has a target."""


def role_and_rest(name: str) -> tuple[str | None, list[str]]:
    """The role in a name such as `x_test`, `trainX` or `a-val-0.parquet`, and its other words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name).lower()
    spaced = re.sub(
        rf"\b([xy]?)({'|'.join(_ROLES)})([xy]|\d*)\b", r"\1 \2 \3", spaced.replace("_", " ")
    )
    words = re.findall(r"\w+", spaced)
    roles = [_ROLES[word] for word in words if word in _ROLES]
    return (roles[-1] if roles else None), [word for word in words if word not in _ROLES]


def by_role(origin: object, names: Collection[str]) -> dict[str, str]:
    """The split to use in each role. A lone split is for training, whatever its name."""
    roles: dict[str, str] = {}
    for name in sorted(names, key=len):
        if role := role_and_rest(name)[0]:
            roles.setdefault(role, name)
    if len(names) == 1:
        return {"train": next(iter(names))}
    if "train" not in roles:
        raise InputError(f"{origin} has no split named 'train', only {', '.join(names)}.")
    if unused := [name for name in names if name not in roles.values()]:
        log.info("%s: these splits are not used: %s.", origin, ", ".join(unused))
    return roles


def source_from_parts(
    roles: Collection[str], read: Callable[[str, Layout | None], Samples], like: Layout | None
) -> Source:
    """Read each role like the first. Without a labelled test set, the validation set becomes it."""
    parts: list[Samples] = []
    if "train" not in roles and like is None:
        log.warning("The data has no training split, so its %s split is trained on.", min(roles))
    for role in ("train", "test", "validation"):
        try:
            if role in roles:
                parts.append(read(role, parts[0].layout if parts else like))
                if role == "validation":
                    use = ("training", "testing", "validation")[len(parts) - 1]
                    log.info("%s is used for %s.", parts[-1].origin, use)
        except Unlabelled as error:
            if not parts:
                raise
            log.info("%s It is not used.", error)
    return Source(*parts)  # type: ignore[arg-type]
