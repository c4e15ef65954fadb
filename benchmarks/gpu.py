"""Check and time a card with one command. It needs no data and no network.

It checks every kernel, runs whole jobs against the CPU, and times the kernels and whole runs, beside ASTRA if
that is there. Each line goes into one Markdown file at once. A step that fails, crashes or hangs gets a line
that says so, and the next one gets a new process. It exits with 1 unless every step has passed.
"""

import argparse
import logging
import multiprocessing
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

MINUTES = 7.5
"""By default no step begins or goes on after this time, so that the whole ends within 8 minutes."""

LONGEST_STEP = 0.25
"""A step that takes more than this share of all the time is taken to hang."""

CORES_A_HELPER = 4
"""The CPU's results are made by one process for every so many cores, while the card is being checked."""

MOST_HELPERS = 4

GRACE = 2.0
"""A process gets this many seconds to end by itself."""


class Failure(Exception):
    """A step has raised, crashed or run out of time."""


def serve(pipe: Connection, standin: bool, threads: int | None) -> None:
    """Do the steps that arrive, each as the path of a function from `benchmarks.card` and its arguments."""
    if threads:
        os.environ["OMP_NUM_THREADS"] = str(threads)
    if standin:
        import_module("benchmarks.standin.device")  # before torch
    logging.basicConfig(level=logging.ERROR)
    sender = ThreadPoolExecutor(1)  # so that the next step need not wait until an answer is read
    while True:
        try:
            path, arguments = pipe.recv()
        except (EOFError, OSError):
            return
        module, _, function = path.rpartition(".")
        try:
            answer = getattr(import_module(module, "benchmarks.card"), function)(*arguments), None
        except Exception as error:
            answer = None, f"{type(error).__name__}: {error}"
        sender.submit(pipe.send, answer)


class Worker:
    """A process that does steps in their order. After a failure it starts anew, since CUDA's errors stick."""

    def __init__(
        self, deadline: float, longest: float, standin: bool = False, threads: int | None = None
    ) -> None:
        self.deadline = deadline
        self.longest = longest
        self.options = standin, threads
        self.waiting: list[tuple[str, tuple]] = []
        self.process: Any = None

    def ask(self, path: str, *arguments: object) -> None:
        self.waiting.append((path, arguments))
        if self.process:
            self._send(self.waiting[-1])
        elif monotonic() < self.deadline:
            self._start()

    def answer(self) -> Any:
        """Return the result of the oldest step that has been asked for."""
        if not self.process and monotonic() < self.deadline:
            self._start()
        self.waiting.pop(0)
        patience = min(self.longest, self.deadline - monotonic())
        try:
            if self.process and self.pipe.poll(max(patience, 0)):
                result, failure = self.pipe.recv()
            else:
                failure = f"no answer in {patience:.0f} s" if patience == self.longest else "out of time"
        except (EOFError, OSError):
            failure = "its process has crashed"
        if failure:
            self.stop()
            raise Failure(" ".join(failure.replace("|", "/").split())[:300])
        return result

    def __call__(self, path: str, *arguments: object) -> Any:
        self.ask(path, *arguments)
        return self.answer()

    def stop(self) -> None:
        if self.process:
            self.pipe.close()
            self.process.join(GRACE)
            self.process.kill()
            self.process.join()
        self.process = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, *self.options))
        self.process.start()
        theirs.close()
        for step in self.waiting:
            self._send(step)

    def _send(self, step: tuple[str, tuple]) -> None:
        # An earlier step may have crashed the process. `answer` reports that, and starts a new one.
        with suppress(ConnectionError):
            self.pipe.send(step)


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def heading(title: str, *cells: str) -> str:
    return f"\n## {title}\n\n{row(*cells)}\n{'|---' * len(cells)}|"


def verdict(error: float, limit: float) -> tuple[str, str, str]:
    return "ok" if error <= limit else "FAILED", f"{error:.1e}", f"{limit:g}"


def kernels(card: Worker, tiny: bool) -> Iterator[str]:
    yield heading("Kernels and back ends", "check", "result", "relative error", "limit", "seconds")
    for name, limit in card(".kernels.names", tiny).items():
        began = monotonic()
        try:
            cells = verdict(card(".kernels.error", name, tiny), limit)
        except Failure as failure:
            cells = f"FAILED: {failure}", "", ""
        yield row(name, *cells, f"{monotonic() - began:.1f}")


def jobs(card: Worker, tiny: bool, limits: dict[str, float], helpers: list[Worker]) -> Iterator[str]:
    """The helpers have been asked for the CPU's results in turn."""
    titles = "job", "result", "relative difference", "limit", "seconds on the card, with any compilation"
    yield heading("Whole jobs against the CPU", *titles)
    for number, (name, limit) in enumerate(limits.items()):
        try:
            right, _ = helpers[number % len(helpers)].answer()
            found, seconds = card(".jobs.result", name, "cuda", tiny)
            cells = *verdict(np.linalg.norm(found - right) / np.linalg.norm(right), limit), f"{seconds:.1f}"
        except Failure as failure:
            cells = f"FAILED: {failure}", "", "", ""
        yield row(name, *cells)


def times(card: Worker, tiny: bool) -> Iterator[str]:
    tables, runs, backends = card(".times.plan", tiny)
    yield "\n## Times of the kernels"
    for sizes in tables:
        try:
            yield "\n" + "\n".join(card(".times.of_kernels", sizes, tiny)).replace("not run:", "FAILED:")
        except Failure as failure:
            yield f"\nFAILED at a side of {sizes[0]}: {failure}"

    def of_run(name: str, backend: str) -> str:
        try:
            return card(".times.of_run", name, backend, tiny)
        except Failure as failure:
            return f"FAILED: {failure}"

    yield heading("Times of whole runs, from a file to a file", "run", *backends)
    for name in runs:
        yield row(name, *(of_run(name, backend) for backend in backends))


def report(parts: list[str], tiny: bool, seconds: float) -> Iterator[str]:
    patience = monotonic() + seconds, LONGEST_STEP * seconds
    card = Worker(*patience, standin=tiny)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = min(max(1, cores // CORES_A_HELPER), MOST_HELPERS)
    helpers = [Worker(*patience, threads=max(1, (cores - 1) // count)) for _ in range(count)]
    yield "# mrlr_torch on the stand-in, whose times mean nothing" if tiny else "# mrlr_torch on a card"
    try:
        yield "\n```text\n" + "\n".join(card(".kernels.machine")) + "\n```"
        limits = card(".jobs.names", tiny) if "jobs" in parts else {}
        for number, name in enumerate(limits):
            helpers[number % count].ask(".jobs.result", name, "cpu", tiny)
        sections = {
            "kernels": kernels(card, tiny),
            "jobs": jobs(card, tiny, limits, helpers),
            "times": times(card, tiny),
        }
        for part in parts:
            try:
                yield from sections[part]
            except Failure as failure:
                yield f"\nFAILED to begin the {part}: {failure}"
    except Failure as failure:
        yield f"\nFAILED: {failure}"
    finally:
        for worker in (card, *helpers):
            worker.stop()


def main() -> int:
    every = ["kernels", "jobs", "times"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(every)}; by default all")
    parser.add_argument("-o", "--output", type=Path, default=Path("gpu-report.md"), help="the Markdown file")
    parser.add_argument("--tiny", action="store_true", help="take tiny sizes, and the stand-in for a card")
    parser.add_argument("--minutes", type=float, default=MINUTES, help="the most time to take")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(every):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(every)}")

    began, failures = monotonic(), 0
    with args.output.open("w", encoding="utf-8") as file:

        def write(text: str) -> None:
            print(text, file=file, flush=True)
            print(text, flush=True)

        for text in report(
            [part for part in every if part in (args.parts or every)], args.tiny, 60 * args.minutes
        ):
            failures += text.count("FAILED")
            write(text)
        ending = f"{failures} of the steps failed" if failures else "All steps passed"
        write(f"\n{ending}, in {monotonic() - began:.0f} s.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
