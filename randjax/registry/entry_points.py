"""Finding what the installed distributions provide, and importing it."""

import dataclasses
import functools
import re
import sys
import warnings
from importlib import metadata
from typing import Any

from randjax.registry.kinds import KINDS, read_kind

INTERFACE_VERSION = 1
"""The newest plugin interface that this randjax speaks. A plugin sets `RANDJAX_INTERFACE`."""


class PluginError(ImportError):
    """An installed part cannot be used. The message names its distribution."""


@dataclasses.dataclass(frozen=True)
class Claim:
    """One distribution's entry point for a name."""

    entry: metadata.EntryPoint
    origin: str
    built_in: bool


@functools.cache
def find_claims(kind: str) -> dict[str, list[Claim]]:
    """Each name's entry points, the built-in one first."""
    group = read_kind(kind).group
    claims: dict[str, list[Claim]] = {}
    seen = set()
    # `metadata.entry_points` would fail as a whole on one distribution's damaged file.
    for distribution in metadata.distributions():
        try:
            if group not in (distribution.read_text("entry_points.txt") or ""):
                continue
            project = re.sub(r"[-_.]+", "-", distribution.name).lower()
            if project in seen:  # The first on the path is the one that gets imported.
                continue
            seen.add(project)
            origin = f"{distribution.name} {distribution.version}"
            entries = distribution.entry_points.select(group=group)
        except Exception as error:
            where = distribution.name or distribution.locate_file("")
            warnings.warn(f"Ignoring the damaged entry points of {where}: {error}", stacklevel=3)
            continue
        for entry in entries:
            rivals = claims.setdefault(entry.name, [])
            rivals.append(Claim(entry, origin, built_in=project == "randjax"))
            rivals.sort(key=lambda claim: (not claim.built_in, claim.origin))
    return claims


def find_conflict(kind: str, claim: Claim, claims: list[Claim]) -> str | None:
    name = claim.entry.name
    if claim.built_in or len(claims) == 1:
        return None
    if claims[0].built_in:
        return f"{claim.origin} claims {name!r}, which is a built-in {kind}, and is ignored."
    return (
        f"The {kind} {name!r} is claimed by {' and '.join(rival.origin for rival in claims)}. "
        "Uninstall one, or choose with randjax.register(name, entry, replace=True)."
    )


def module_of(claim: Claim) -> str:
    return claim.entry.value.partition(":")[0].strip()


def cannot_load(kind: str, claim: Claim, reason: str) -> str:
    return f"The {kind} {claim.entry.name!r} from {claim.origin} cannot be loaded: {reason}"


def load(kind: str, claim: Claim) -> Any:
    try:
        entry = claim.entry.load()
    except (Exception, SystemExit) as error:
        reason = _version_mismatch(claim) or f"{type(error).__name__}: {error}"
        raise PluginError(cannot_load(kind, claim, reason)) from error
    if mismatch := _version_mismatch(claim):
        raise PluginError(cannot_load(kind, claim, mismatch))
    if not KINDS[kind].accepts(entry):
        reason = f"{claim.entry.value} is {entry!r}, but must be {KINDS[kind].expected}."
        raise PluginError(cannot_load(kind, claim, reason))
    return entry


def _version_mismatch(claim: Claim) -> str | None:
    """Read `RANDJAX_INTERFACE` from the entry's module, or the nearest package that has it."""
    module, version = module_of(claim), None
    while module and version is None:
        version = getattr(sys.modules.get(module), "__dict__", {}).get("RANDJAX_INTERFACE")
        module = module.rpartition(".")[0]
    if version is None:
        return None  # Version 1.
    if type(version) is not int or version < 1:
        return f"its RANDJAX_INTERFACE must be a whole number from 1 up, got {version!r}."
    if version > INTERFACE_VERSION:
        return (
            f"it needs plugin interface version {version}, and this randjax has version "
            f"{INTERFACE_VERSION}. Upgrade randjax, or install an older release of the plugin."
        )
    return None
