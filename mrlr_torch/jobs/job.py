"""Reconstruct from a file to a file, in the steps that the command and a batch both take."""

import logging
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, cast

from mrlr_torch.errors import InputError, explain
from mrlr_torch.io.read.containers.hdf5 import with_linked
from mrlr_torch.io.read.inputs import noting_inputs
from mrlr_torch.io.save import arrays_of, files_of, save
from mrlr_torch.io.write import check_format
from mrlr_torch.io.write.origin import origin_of
from mrlr_torch.jobs.options import read_values
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.jobs.sources import locate
from mrlr_torch.jobs.workers import Workers
from mrlr_torch.memory import PROGRAM_BYTES, allowance, format_bytes
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.methods.recipe import recipe_class
from mrlr_torch.methods.scores import score, warn_unless_converged
from mrlr_torch.pipeline import stages
from mrlr_torch.pipeline.capacity import require_disk
from mrlr_torch.pipeline.checkpoints import Checkpoints
from mrlr_torch.pipeline.planning import disk_needed
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Admitted, Loaded, Run
from mrlr_torch.pipeline.upgrade import open_store
from mrlr_torch.reports.page import check_page, write_page
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.store.atomic import check_output, discard_drafts, locked, require_apart, require_closed
from mrlr_torch.store.identity import Identity
from mrlr_torch.store.stages import Store

log = logging.getLogger(__name__)

ROUNDING = 1.001
"""A sum of sizes exceeds a limit only if it is this many times as large."""


def run_file(
    source: str | Path | Sequence[str | Path],
    output: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | Path | None = None,
    report: str | Path | bool = False,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, str]:
    """Reconstruct from a file to a file as `mrlr reconstruct` does, in pieces if the scan is too large.

    Local workers are new processes, so a script that asks for them needs `if __name__ == "__main__":`.

    Args:
        source: A file or a folder, the parts of a series in their order, or `dataset:NAME`.
        output: Its name ends in .npy, .h5, .tif or .zarr.
        settings: Values by config key, such as `{"window": 19}`. They override the `config`.
        report: The name of an HTML page, or True for one beside the output.
        resume: Go on from `OUTPUT.checkpoint`, if there is one.
        overwrite: Replace files that exist.
        workers: Solve the pieces in so many local processes.
        scheduler: The address of a Dask scheduler, whose workers solve them instead.
        progress: Show progress bars.

    Returns:
        The row of scores that the command prints.
    """
    config = None if config is None else Path(config)
    first, chosen = locate(source, resolve(config, read_values(settings or {})))
    job = Job(first, chosen, Path(output), report=report, overwrite=overwrite, config=config)
    with job.held() as files:
        return job.finish(job.begin(files, resume, Workers(workers, scheduler), progress))


class Begun(NamedTuple):
    """A run that has passed every check that can be made before the long work, with what its stages gave."""

    run: Run
    admitted: Admitted
    loaded: Loaded


@dataclass(frozen=True)
class Job:
    """The reconstruction of a `source` into an `output`. The keywords are those of `run_file`."""

    source: Path
    settings: Settings
    output: Path
    _: KW_ONLY
    report: str | Path | bool = False
    overwrite: bool = False
    config: Path | None = None

    @property
    def checkpoint(self) -> Path:
        """The folder that keeps the progress."""
        return self.output.with_name(f"{self.output.name}.checkpoint")

    @property
    def page(self) -> Path | None:
        """The HTML report, if one is asked for."""
        if self.report is True:
            return self.output.with_suffix(".html")
        return Path(self.report) if self.report else None

    @property
    def files(self) -> list[Path]:
        """The files that the job may write."""
        method = self.settings.method
        name = method.name if method.model is None else method.model.first_method(method.name)
        results = files_of(
            self.output, ["time", *([] if name == "auto" or method.prior else _array_names(name))]
        )
        return [*results, self.page] if self.page else results

    def named_inputs(self) -> set[Path]:
        """Return the source, the config, and the files that the settings lead to."""
        return {self.source, *filter(None, [self.config]), *self.settings.input_files()}

    def held(self) -> ExitStack:
        """Return a context in which no other run can use the job's output."""
        check_format(self.output)
        self._require_apart(self.named_inputs())
        check_output(self.output, overwrite=True)
        files = ExitStack()
        files.enter_context(locked(self.checkpoint))
        for path in (*self.files, self.checkpoint):
            discard_drafts(path)  # only a killed run can have left any, since this one has the lock
        return files

    def has_written(self, path: Path) -> bool:
        """Return whether the job wrote this file before it was stopped, as its checkpoint says."""
        with suppress(InputError, KeyError, OSError):
            return Store(self.checkpoint).decisions["outputs"][path.name] in (None, path.stat().st_size)
        return False

    def begin(self, files: ExitStack, resume: bool, workers: Workers, progress: bool = False) -> Begun:
        """Check the outputs, and load the scan. Its file stays open for as long as `files` does."""
        if self.checkpoint.exists() and not resume and not Store.is_empty(self.checkpoint):
            raise InputError(f"{self.checkpoint} holds an unfinished run; go on with --resume, or delete it")
        if self.page:
            check_page(self.page, overwrite=True)
        for path in self.files:
            check_output(path, self.overwrite or self.has_written(path))
            require_closed(path)
        if resume and not self.checkpoint.exists():
            log.info("there is no %s, so the run starts from the beginning", self.checkpoint)
        store = open_store(self.checkpoint, self.source, self.settings)
        checkpoints = Checkpoints(store, self.settings.resources.checkpoint_every)
        files.enter_context(checkpoints.on_signals())
        run = Run(
            self.source,
            self.settings,
            store,
            files,
            checkpoints,
            workers=workers.started,
            sharers=workers.count or 1,
            progress=progress,
        )
        with noting_inputs() as inputs:
            admitted = stages.begin(run)
        self._require_apart(inputs)
        if not store.is_saved:
            needed = disk_needed(admitted.source.scan, admitted.method, admitted.plan, self.output.suffix)
            require_disk(self.output, needed)
        files.push(partial(_discard_if_refused, store))
        loaded = stages.load(run, admitted)
        if workers and admitted.plan.in_memory:
            log.info("the scan fits in memory, so it is solved whole, without workers; see --memory")
        limit = self.settings.resources.memory_limit()
        if limit and allowance() + PROGRAM_BYTES > ROUNDING * limit:
            sizes = format_bytes(PROGRAM_BYTES), format_bytes(limit), format_bytes(allowance())
            log.warning(
                "the program itself takes up to %s, so it may exceed %s; the work is held to %s", *sizes
            )
        return Begun(run, admitted, loaded)

    def finish(self, begun: Begun) -> dict[str, str]:
        """Solve, write the result and any report, and return the scores."""
        start = perf_counter()
        run = begun.run
        scan = begun.loaded.scan
        outcome = stages.reconstruct(*begun)
        seconds = perf_counter() - start
        replacing = self.overwrite or "outputs" in run.store.decisions
        self._claim(run, written=[])
        try:
            self._write(begun.loaded, outcome, replacing)
        except (OSError, InputError) as error:
            raise OSError(f"{explain(error)}; {self._rescue(begun.loaded, outcome, run.store)}") from error
        self._claim(run, written=[path for path in self.files if path != self.page and path.is_file()])
        warn_unless_converged(outcome)
        log.info("wrote %s, of shape %s", self.output, scan.sequence_shape)
        scores = score(scan, outcome) | {"seconds": f"{seconds:.1f}"}
        if self.page:
            write_page(self.page, scan, outcome, self._record(), scores, replacing)
            log.info("wrote %s", self.page)
        scores = self.conclude(begun.loaded.identity, outcome, scores)
        run.store.discard()
        return scores

    def conclude(self, identity: Identity, outcome: Outcome, scores: dict[str, str]) -> dict[str, str]:
        """Return the scores. A batch's job writes its receipt here, while the checkpoint still exists."""
        return scores

    def _require_apart(self, inputs: Any) -> None:
        if taken := [path for path in (*self.files, self.checkpoint) if path.exists()]:
            require_apart(taken, with_linked(inputs))

    def _claim(self, run: Run, written: list[Path]) -> None:
        """Let the checkpoint say which files are this run's, so that it can go on even after SIGKILL."""
        assert run.checkpoints
        sizes = {path.name: path.stat().st_size if path in written else None for path in self.files}
        run.store.decide("outputs", sizes, save=False)
        run.checkpoints.save(work=False)

    def _record(self) -> dict[str, Any]:
        """Return what a result keeps besides the method's settings."""
        others = list(map(str, self.settings.reading.further_parts))
        inputs = {"input": str(self.source)} | ({"further inputs": others} if others else {})
        return inputs | self.settings.besides_method()

    def _write(self, loaded: Loaded, outcome: Outcome, overwrite: bool) -> None:
        """Save the result. Arrays of an earlier one would pass for its own, so they go or get a warning."""
        scan = loaded.scan
        origin = origin_of(loaded.file.reader.layout, cast(FramedViews, scan).geometry) if loaded.file else ()
        save(self.output, scan, outcome, settings=self._record(), origin=origin, overwrite=overwrite)
        written = files_of(self.output, arrays_of(scan, outcome))
        if overwrite:
            for stale in {*self.files} - {*written, self.page}:
                stale.unlink(missing_ok=True)
        of_any_method = files_of(self.output, {name for method in CATALOGUE for name in _array_names(method)})
        if left := sorted(path.name for path in {*of_any_method} - {*written} if path.exists()):
            verb = "are" if len(left) > 1 else "is"
            log.warning("%s beside the result %s not of this run", ", ".join(left), verb)

    def _rescue(self, loaded: Loaded, outcome: Outcome, store: Store) -> str:
        """Put a result that cannot be written among the temporary files, and say where it is."""
        folder = None
        try:
            folder = Path(tempfile.mkdtemp(prefix="mrlr-"))
            replace(self, output=folder / self.output.name)._write(loaded, outcome, overwrite=False)
            return f"the result is in {folder} instead"
        except (OSError, InputError):
            if folder:
                shutil.rmtree(folder)
        if store.is_saved:
            return f"make room, and --resume goes on from {self.checkpoint}"
        return "the temporary folder has no room either"


def _array_names(method: str) -> list[str]:
    """Return the names of the arrays that a method may add to its result."""
    return [array.name for array in recipe_class(method).arrays]


def _discard_if_refused(store: Store, kind: Any, error: BaseException | None, traceback: Any) -> None:
    """A new run that is refused before it has a plan leaves nothing in the next one's way."""
    if isinstance(error, InputError) and not store.begun_as and "plan" not in store.decisions:
        store.discard()
