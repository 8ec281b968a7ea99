"""Use the compiled modules, if there are any and they were made from the sources that lie here.

They are kept in a folder of their own, where Python would not find them. They share one library and call each other
directly, so either all are used or none is.
"""

import json
import os
import sys
from hashlib import sha256
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location

PACKAGE = os.path.dirname(__file__)
FOLDER = os.path.join(PACKAGE, "_compiled")
SUFFIX = EXTENSION_SUFFIXES[0]  # It names the interpreter and the platform.
MANIFEST = f"sources{SUFFIX}.json"  # The compiled modules, and the digest of each source that went into them.


def digest(source: str) -> str:
    with open(os.path.join(PACKAGE, source), "rb") as file:
        return sha256(file.read()).hexdigest()


def _usable_modules() -> tuple[set[str], str]:
    """And, where there are none, why not."""
    if os.environ.get("CELLGATE_PURE_PYTHON"):
        return set(), "CELLGATE_PURE_PYTHON is set"
    try:
        with open(os.path.join(FOLDER, MANIFEST)) as file:
            manifest = json.load(file)
        if changed := [source for source, then in manifest["sources"].items() if digest(source) != then]:
            return set(), f"{changed[0]} has changed since it was compiled"
        if lost := set(manifest["libraries"]).difference(os.listdir(FOLDER)):
            return set(), f"{min(lost)} is missing"
    except (OSError, ValueError, KeyError):
        return set(), "it was not compiled for this Python"
    return set(manifest["modules"]), ""


MODULES, WHY_NOT = _usable_modules()
BUILD = "compiled" if MODULES else "pure Python"


class _Finder:
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return spec_from_file_location(name, os.path.join(FOLDER, name + SUFFIX)) if name in MODULES else None


def install() -> None:
    if MODULES:
        sys.meta_path.insert(0, _Finder())
