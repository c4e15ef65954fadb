"""Keep released modules that have moved, so that programs and pickles still find what those offered."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_LIMITS = ("FALSE_ALARM", "HARMLESS", "VISIBLE", "SHADED", "CLEAR", "FEWEST")
_TESTS = ("spread", "significant", "significant_power")

MOVED = {
    "cli.prepare": {"load_with_config": "jobs.run"},
    "corrections.evidence": dict.fromkeys(_LIMITS + _TESTS, "corrections.significance"),
    "filtered": {"fbp": "solvers.fbp"},
    "io.load": {"load": "jobs.load"},
    "jobs.command": {"run_file": "jobs.job"},
    "jobs.prepare": {"load_with_config": "jobs.run"},
    "journal": {"Journal": "methods.journal"},
    "methods.model": {"Setting": "methods.problem_setup:ProblemSetup"},
    "motion": {"estimate_motion": "methods.motion"},
    "motion.fit": {"Motion": "methods.motion.compensation", "estimate_motion": "methods.motion"},
    "pipeline": {"Outcome": "methods.outcome", "run": "jobs.run"},
    "pipeline.load": {"load": "jobs.load"},
    "recipes": {"build_prior": "methods.problem_setup"},
    "reconstruction": {"reconstruct": "solvers"},
}
"""Each old module's names, and the modules that have them now, with any new name after a colon."""

_REUSED = {"pipeline"}  # a package has that name today, and asks `moved_name` for what it lacks

_PREFIX = "mrlr_torch."


class _Importer:
    """The finder and loader that makes an old module when it is imported."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED.keys() - _REUSED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        for name in MOVED[old]:
            setattr(module, name, moved_name(old, name))


def moved_name(module: str, name: str) -> object:
    """Return what an old module had under this name."""
    if name not in MOVED[module]:
        raise AttributeError(f"module {_PREFIX + module!r} has no attribute {name!r}")
    home, _, renamed = MOVED[module][name].partition(":")
    return getattr(import_module(_PREFIX + home), renamed or name)


def install_old_modules() -> None:
    """Put the importer first, so that a stale `__pycache__` folder cannot pass for an old package."""
    sys.meta_path.insert(0, _Importer())
