"""`run`: a whole reconstruction in one call."""

from pathlib import Path

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.atomic import check_output, discard
from mrlr_torch.jobs.options import CHECKPOINT_EVERY
from mrlr_torch.jobs.resumable import Resumable
from mrlr_torch.methods import Method
from mrlr_torch.methods.execute import execute
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.scan import BaseScan


def run(
    scan: BaseScan,
    method: Method | None = None,
    *,
    progress: bool = False,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = CHECKPOINT_EVERY,
    journal: Journal | None = None,
) -> Outcome:
    """Reconstruct a scan as the `mrlr reconstruct` command does, on the scan's device.

    Args:
        progress: Show progress bars.
        checkpoint: A file that keeps the run's progress, also on Ctrl-C and SIGTERM. If it exists, the
            run goes on from it. It is removed when the run has finished.
        checkpoint_every: Seconds between checkpoints.
        journal: Keeps the progress in memory instead.

    >>> import mrlr_torch as mrlr
    >>> outcome = mrlr.run(mrlr.phantom.simulate(size=32, window=40), mrlr.Method(name="mrlr-tv"))
    >>> outcome.image.shape, outcome.method.tv_weight > 0
    (torch.Size([9, 32, 32]), True)
    """
    method = method or Method()
    if checkpoint is None:
        return execute(scan, method, journal or Journal(), progress)
    if journal is not None:
        raise InputError("a checkpoint has a journal of its own; give one or the other")
    path, seconds = Path(checkpoint), require_number("checkpoint_every", checkpoint_every, least=0)
    check_output(path, overwrite=True)
    outcome = Resumable(scan, method, path, seconds).run(progress)
    discard(path)
    return outcome
