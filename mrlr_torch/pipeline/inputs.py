"""What a run's settings bring in from outside: lists, reference scans, a prior and a trained network."""

from os import PathLike
from pathlib import Path
from typing import Any

from mrlr_torch.io.networks import content_of_module, digest_of_model
from mrlr_torch.io.read.digests import files_behind
from mrlr_torch.io.read.reference_scan import digest_of_reference
from mrlr_torch.methods.own_prior import OwnPrior
from mrlr_torch.methods.trained import Model
from mrlr_torch.store.identity import digest_of_content


def digest_of_setting(given: Any) -> str:
    """Return a digest of the value of a setting that takes a file, be it the file or its content."""
    if isinstance(given, OwnPrior):
        return digest_of_content([content_of_module(given.prior), given.numbers, given.given])
    return digest_of_model(given) if isinstance(given, Model) else digest_of_reference(given)


def files_of_setting(given: Any) -> set[Path]:
    """Return the files that the value of such a setting is read from."""
    if isinstance(given, Model):
        return {Path(given.name)}
    return files_behind(given) if isinstance(given, str | PathLike) else set()
