"""Modules of 0.1.0 that have moved. Programs and pickles that name them still find what they offered."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "cli.prepare": {"load_with_config": "jobs.prepare"},
    "filtered": {"fbp": "solvers.fbp"},
    "journal": {"Journal": "methods.journal"},
    "motion": {"estimate_motion": "methods.motion"},
    "motion.fit": {"Motion": "methods.motion.compensation", "estimate_motion": "methods.motion"},
    "pipeline": {"Outcome": "methods.outcome", "run": "jobs.run"},
    "recipes": {"build_prior": "methods.catalogue"},
    "reconstruction": {"reconstruct": "solvers"},
}
"""For each old module, its names and the modules that have them now."""

_PREFIX = f"{__package__}."


class _Importer:
    """Makes an old module when it is imported."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__.removeprefix(_PREFIX)].items():
            setattr(module, name, getattr(import_module(_PREFIX + home), name))


def install() -> None:
    """Put the importer first, so that a stale `__pycache__` folder cannot pass for an old package."""
    sys.meta_path.insert(0, _Importer())
