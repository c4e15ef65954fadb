"""`run` makes a whole reconstruction of a scan in memory, in one call."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from mrlr_torch.errors import InputError
from mrlr_torch.jobs.settings import keywords_of, resolve
from mrlr_torch.jobs.sources import locate, with_reference_files
from mrlr_torch.methods import Method
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.pipeline.checkpoints import Checkpoints
from mrlr_torch.pipeline.in_memory import load_scan
from mrlr_torch.pipeline.settings import CHECKPOINT_EVERY, Resources, Settings
from mrlr_torch.pipeline.stages import complete
from mrlr_torch.pipeline.state import Run
from mrlr_torch.pipeline.upgrade import open_store
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers.loop import Callback
from mrlr_torch.store.atomic import locked, require_apart


def run(
    scan: BaseScan,
    method: Method | str | Callable | None = None,
    *,
    progress: bool = False,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = CHECKPOINT_EVERY,
    journal: Journal | None = None,
    callback: Callback | None = None,
) -> Outcome:
    """Reconstruct a scan as the `mrlr reconstruct` command does, on the scan's device.

    Args:
        scan: The scan in its frames, from `load` or built in memory.
        method: A `Method` with its settings, a method's name, a `Prior` whose weights may be "auto", or a
            network that `nn.apply` can call. The default chooses its own weights.
        progress: Show progress bars.
        checkpoint: A folder that keeps the run's progress, also on Ctrl-C and SIGTERM. If it exists, the
            run goes on from it. It is removed when the run has finished.
        checkpoint_every: Seconds between checkpoints.
        journal: Keeps the progress in memory instead.
        callback: Gets the `Result` so far at each check of the last solve, every 5 iterations. True from it
            stops that solve. It does not see the trials of the search for the weights.

    >>> import mrlr_torch as mrlr
    >>> outcome = mrlr.run(mrlr.phantom.simulate(size=32, window=40), "mrlr-tv")
    >>> outcome.image.shape, outcome.method.tv_weight > 0
    (torch.Size([9, 32, 32]), True)
    """
    if not isinstance(scan, BaseScan):
        raise InputError(
            f"run takes one scan, not {type(scan).__name__}; "
            "mrlr.load reads one from a file, and Scan or OperatorScan makes one of data"
        )
    if not isinstance(method, Method):
        method = Method() if method is None else Method(**keywords_of(method))
    settings = Settings(
        method=with_reference_files(method),
        resources=Resources(checkpoint_every=checkpoint_every),
    )
    new_run = partial(Run, scan, settings, progress=progress, callback=callback)
    if checkpoint is None:
        return complete(new_run(journal=journal))
    if journal is not None:
        raise InputError("a checkpoint has a journal of its own; give one or the other")
    path = Path(checkpoint)
    require_apart([path], settings.input_files())
    with locked(path):
        store = open_store(path, scan, settings)
        checkpoints = Checkpoints(store, checkpoint_every)
        with checkpoints.on_signals():
            outcome = complete(new_run(store, checkpoints=checkpoints))
        store.discard()
    return outcome


def load_with_config(
    source: str | Path | Sequence[str | Path], config: str | Path
) -> tuple[BaseScan, Method]:
    """Return the arguments of `run` for `mrlr reconstruct SOURCE --config CONFIG`. The scan is on the CPU.

    Args:
        source: A file or a folder, the parts of a series in their order, or `dataset:NAME`.
        config: A TOML file of settings.
    """
    first, settings = locate(source, resolve(Path(config), {}))
    return load_scan(first, settings), settings.method
