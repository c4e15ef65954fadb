"""Make one row of a benchmark, in this process or on a worker, unless it is stored."""

import gc
import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from mrlr_torch.errors import (
    DivergenceError,
    InputError,
    cause_of,
    collecting_warnings,
    logging_from,
    one_line,
)
from mrlr_torch.jobs.benchmark.contenders import Answer, Contender, Weights
from mrlr_torch.jobs.benchmark.judge import Judge
from mrlr_torch.jobs.benchmark.meter import Meter
from mrlr_torch.jobs.benchmark.samples import Sample
from mrlr_torch.jobs.benchmark.table import COLUMNS
from mrlr_torch.jobs.benchmark.tuning import tune
from mrlr_torch.methods import CATALOGUE
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.methods.scores import warn_unless_converged
from mrlr_torch.pipeline.devices import choose_device, name_of
from mrlr_torch.reports.pictures import plane
from mrlr_torch.store import fingerprint
from mrlr_torch.store.identity import digest
from mrlr_torch.store.records import Record, read_record, write_record

log = logging.getLogger(__name__)


class Measured(NamedTuple):
    """One run of a method. `curve` has the seconds and the error at each callback, and at the end."""

    answer: Answer
    curve: list[tuple[float, float]]
    peak_bytes: float

    @property
    def error(self) -> float:
        return self.curve[-1][1]


@dataclass(frozen=True, eq=False)
class Case:
    """One method on one sample.

    Attributes:
        tuned: Whether the weights are chosen against the truth.
        records: The folder that keeps the finished rows.
    """

    sample: Sample
    label: str
    contender: Contender
    tuned: bool
    device: str | None
    records: Path | None

    @property
    def name(self) -> str:
        """What the log calls it."""
        seed = "" if self.sample.seed is None else f", seed {self.sample.seed}"
        return f"{self.label} on {self.sample.label}{seed}"

    def attempt(self) -> Record:
        """Return the `row`, with its curves and pictures. A failure becomes a row too, and is not stored."""
        try:
            with torch.enable_grad():  # a function may train a network
                return self._stored_or_new()
        except Exception as error:
            log.debug("%s has failed", self.name, exc_info=True)
            return self.failure(error)

    def failure(self, error: Exception) -> Record:
        """Return the record of a row that has ended in this error."""
        return {"row": self._row(failure=one_line(cause_of(error)))}

    def _stored_or_new(self) -> Record:
        judge = Judge.of(self.sample.scan())
        contender = self.contender.for_seed(self.sample.seed)
        device = choose_device(judge.known, "auto", self.device)
        if not self.records:
            return self._made(contender, judge, device)

        path = self.records / f"{digest(self.name, self.tuned).hexdigest()[:24]}.npz"
        contents = [part for parts in judge.known.contents().values() for part in parts]
        conditions = {
            "scan": digest(*contents, judge.known.reference).hexdigest(),
            "package": fingerprint.of_package(),
            "device": name_of(device),
        }
        identity = fingerprint.fingerprint(contender.identity()) | conditions
        with suppress(InputError, KeyError):
            stored = read_record(path)
            if stored["identity"].items() <= identity.items():
                return stored | {"kept": True}

        record = self._made(contender, judge, device)
        # What a method changes as it runs, such as a cache or a counter, is no part of what it is.
        afterwards = fingerprint.fingerprint(contender.identity()) | conditions
        write_record(path, record | {"identity": dict(identity.items() & afterwards.items())})
        return record

    def _made(self, contender: Contender, judge: Judge, device: torch.device) -> Record:
        gc.collect()  # or an earlier row's garbage would be freed during this one, and hide its memory
        with logging_from(logging.WARNING), collecting_warnings() as warnings:
            first = best = _measured(contender, judge, device)
            tuned = self.tuned and bool(first.answer.settled.weights())
            if tuned:
                with logging_from(logging.ERROR):  # each trial would repeat the first run's warnings
                    best = _tuned(first, judge, device)
            result = best.answer.result
            if isinstance(result, Outcome):
                warn_unless_converged(result)

        frames = judge.frames_in(result)
        misfits, sizes = judge.frame_errors(frames)
        row = self._row(
            **judge.scores(result),
            scored_on=judge.scored_on,
            seconds=best.curve[-1][0],
            peak_bytes=best.peak_bytes,
            iterations=(getattr(result, "history", {}).get("iteration") or [math.nan])[-1],
            ran_as=result.method.label if isinstance(result, Outcome) else "",
            fallback=_has_fallen_back(first.answer.result),
            weights=_spelled(best.answer.settled.weights()),
            tuned=tuned,
            device=name_of(device) if device.type == "cuda" else f"CPU, {torch.get_num_threads()} threads",
            warnings=" | ".join(map(one_line, dict.fromkeys(warnings))),
        )
        truth = judge.known.fitting_reference()
        return {
            "row": row,
            "curve": np.array(best.curve),
            "frame_errors": (misfits / sizes).sqrt().numpy(),
            "picture": plane(frames).astype(np.float32),
            "true_picture": None if truth is None else plane(truth),
        }

    def _row(self, **cells: Any) -> dict[str, Any]:
        return COLUMNS | {"scan": self.sample.label, "seed": self.sample.seed, "method": self.label} | cells


def _measured(contender: Contender, judge: Judge, device: torch.device) -> Measured:
    scan = judge.blind(device)
    meter = Meter(device)
    curve = []

    def note(result: Any) -> None:
        seconds = meter.seconds()
        with meter.paused(), torch.no_grad():
            curve.append((seconds, judge.error(judge.frames_in(result))))

    with meter.running():
        answer = contender.run(scan, note)
        note(answer.result)
    return Measured(answer, curve, meter.peak_bytes())


def _tuned(first: Measured, judge: Judge, device: torch.device) -> Measured:
    """Return the run with the best weights. The first is made again, to be timed without its own search."""
    settled = first.answer.settled
    best = _measured(settled, judge, device)

    def error_at(weights: Weights) -> float:
        nonlocal best
        try:
            trial = _measured(settled.with_weights(weights), judge, device)
        except (InputError, DivergenceError):  # these weights are too far off
            return math.inf
        best = min(best, trial, key=lambda each: each.error)
        return trial.error

    tune(error_at, settled.weights(), best.error)
    return best


def _has_fallen_back(result: Any) -> bool:
    """Return whether the method was given up. A run then has a note under that method's name."""
    return isinstance(result, Outcome) and any(name in CATALOGUE for name in result.notes)


def _spelled(weights: Weights) -> str:
    return " ".join(
        f"{key}={','.join(f'{n:.3g}' for n in np.ravel(value))}" for key, value in weights.items()
    )
