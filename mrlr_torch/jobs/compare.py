"""`compare` runs several methods on one scan, for one table and one figure."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import torch

from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers.hdf5 import with_linked
from mrlr_torch.io.read.inputs import noting_inputs
from mrlr_torch.jobs.held_out import Split, cells
from mrlr_torch.jobs.options import options, read_values
from mrlr_torch.jobs.settings import resolve_methods
from mrlr_torch.jobs.sources import locate, with_reference_files
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.recipe import recipe_of
from mrlr_torch.methods.scores import score, warn_unless_converged
from mrlr_torch.pipeline.capacity import free_bytes, require_room
from mrlr_torch.pipeline.correcting import correct
from mrlr_torch.pipeline.devices import choose_device
from mrlr_torch.pipeline.in_memory import load_scan
from mrlr_torch.pipeline.settings import Framing, Settings
from mrlr_torch.pipeline.stages import complete
from mrlr_torch.pipeline.state import Loaded, Run
from mrlr_torch.reports.figure import Column, write_figure
from mrlr_torch.reports.pictures import plane
from mrlr_torch.scan import BaseScan
from mrlr_torch.store.atomic import check_output, require_apart
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store

log = logging.getLogger(__name__)

SAME_FOR_A_PART = ("truncation", "consistency", "before", "after")
"""The stages of a run that are not done again without the held-out views."""


def compare(
    source: str | Path | Sequence[str | Path] | BaseScan,
    methods: Sequence[str],
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | Path | None = None,
    figure: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[dict[str, str]]:
    """Run several methods on one scan as `mrlr compare` does, and return each one's row of scores.

    Without a ground truth, each is solved again without some views, and scored on those.

    Args:
        source: A file, the parts of a series, `dataset:NAME`, or a scan that already has its frames.
        methods: The names of the methods.
        settings: Values by config key. They override the `config`, and apply to every method that has them.
        figure: A .png of three frames and a row over time, or a .gif of all frames.
        overwrite: Replace a figure that exists.
        progress: Show progress bars.

    >>> import mrlr_torch as mrlr
    >>> rows = mrlr.compare(mrlr.phantom.simulate(size=32, window=40), ["fbp", "tv"])
    >>> float(rows[1]["error"]) < float(rows[0]["error"])
    True
    """
    config = None if config is None else Path(config)
    figures = [] if figure is None else [Path(figure)]
    flags = read_values(settings or {})
    return Comparison.of(source, methods, config, flags, figures, overwrite).run(progress)


@dataclass(frozen=True)
class Comparison:
    """A comparison that has passed every check: a scan on its device, the methods and the figures."""

    scan: BaseScan
    settings: list[Settings]
    figures: Sequence[Path]
    overwrite: bool

    @staticmethod
    def of(
        source: str | Path | Sequence[str | Path] | BaseScan,
        names: Sequence[str],
        config: Path | None,
        flags: Mapping[str, Any],
        figures: Sequence[Path],
        overwrite: bool,
    ) -> "Comparison":
        """Load the scan, and refuse all that would stop one of the methods or figures."""
        each = resolve_methods(config, flags, names)
        each = [replace(own, method=with_reference_files(own.method)) for own in each]
        first = each[0]
        for path in figures:
            if path.suffix.lower() not in (".png", ".gif"):
                raise InputError(f"{path}: the name of the figure must end in .png or .gif")
            check_output(path, overwrite)
        inputs = set(filter(None, [config])).union(*(own.input_files() for own in each))
        if not isinstance(source, BaseScan):
            with noting_inputs() as opened:
                source = load_scan(*locate(source, first))
            inputs |= with_linked(opened)
        elif unfit := [key for key in flags if options()[key].owner in (ReadOptions, Framing)]:
            raise InputError(f"{unfit[0]} says how to read a file, but this scan is already loaded")
        require_apart(figures, inputs)
        device = choose_device(source, first.method.backend, first.resources.device)
        for settings in each:
            require_room(source, settings.method, device, free_bytes(device))
            recipe_of(with_defaults(settings.method, source)).check(source)
        source.require_support(first.method.backend, device)
        if source.reference is not None and source.fitting_reference() is None:
            shapes = tuple(source.reference.shape), source.sequence_shape
            log.info("the reference has shape %s and the frames %s, so only the data are scored", *shapes)
        return Comparison(source.to(device), list(each), figures, overwrite)

    def run(self, progress: bool) -> list[dict[str, str]]:
        """Run each method, draw the figures, and return the table. The flaws are estimated once for all."""
        store = Store()
        with torch.no_grad():
            corrected = correct(store, Loaded(self.scan, {}), self.settings[0].method.corrections)
        split = None
        if self.scan.fitting_reference() is None:
            split = Split.of(self.scan, corrected)
            if split is None:
                log.warning("there are too few views to hold any out, so nothing ranks the methods")
        trials = (self._try(each, store.decisions, split, progress) for each in self.settings)
        table, columns, held_out = zip(*trials, strict=True)
        if split:
            ranks = cells(held_out)
            table = tuple(row | rank for row, rank in zip(table, ranks, strict=True))
            captions = (f"held-out error {rank['held-out']}" for rank in ranks)
            columns = tuple(replace(c, caption=text) for c, text in zip(columns, captions, strict=True))
        solved = (c for c, scores in zip(columns, table, strict=True) if scores["iterations"] != "0")
        guide = next(solved, columns[0])
        if (reference := self.scan.fitting_reference()) is not None:
            guide = Column("reference", "", plane(reference))
            columns = (*columns, guide)
        for path in self.figures:
            write_figure(path, columns, guide.frames, self.overwrite)
            log.info("wrote %s", path)
        return list(table)

    def _try(
        self, settings: Settings, flaws: dict[str, Record], split: Split | None, progress: bool
    ) -> tuple[dict[str, str], Column, Any]:
        """Run one method. The scan is loaded already, but its reference scans are read with its options.

        Returns:
            Its row of scores, its column of the figure, and its `Score` on the `split`, if there is one.
        """
        method = settings.method
        log.info("running %s", method.label)
        start = perf_counter()
        own = Settings(replace(settings.reading, phase=None), method=method)
        run = Run(self.scan, own, progress=progress)
        run.store.decisions.update(flaws)
        outcome = complete(run)
        seconds = perf_counter() - start
        warn_unless_converged(outcome)
        scores = score(self.scan, outcome) | {"seconds": f"{seconds:.1f}"}
        shown = [key for key in scores if key in ("error", "SSIM")] or ["residual"]
        caption = ",  ".join(f"{key} {scores[key]}" for key in shown)
        settled = {name: found for name, found in run.store.decisions.items() if name in SAME_FOR_A_PART}
        held_out = split and split.score(own, outcome.method, settled)
        return scores, Column(method.label, caption, plane(outcome.image)), held_out
