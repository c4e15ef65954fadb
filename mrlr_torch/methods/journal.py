"""Keep the progress of a run, as named tensors from which it can resume."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrlr_torch.solvers import Problem, Result, State, solve
from mrlr_torch.solvers.loop import History


class Watch(NamedTuple):
    """A stopping rule: after `least` iterations, stop once `error` moves by less than the share `gain`."""

    error: Callable[[Tensor], Tensor]
    least: int
    gain: float

    def is_over(self, history: Mapping[str, list[float]]) -> bool:
        """Return whether a solve whose history has the watched error as its objective is to stop."""
        *_, before, now = math.inf, *history["objective"]
        return history["iteration"][-1] >= self.least and abs(now - before) < self.gain * now


class Journal:
    """The record of what the finished stages of a run gave. It also offers snapshots of the stage under way.

    Args:
        saved: A snapshot of an earlier run with the same scan and method.
        offer: Gets a snapshot every few iterations, to store or to ignore. It may raise to stop the run.
        in_place: The run may overwrite the tensors of both, so `offer` has to write or copy what it keeps.

    Attributes:
        searches_jointly: Whether the saved trials are of a joint search, as all of 0.3.0 were.
    """

    searches_jointly = False

    def __init__(
        self,
        saved: Mapping[str, Tensor] | None = None,
        offer: Callable[[dict[str, Tensor]], None] | None = None,
        in_place: bool = False,
    ) -> None:
        self._in_place = in_place or not (saved or offer)
        saved = saved or {}
        self._done = {key: value for key, value in saved.items() if key.startswith("done/")}
        self._unfinished = {key: value for key, value in saved.items() if key not in self._done}
        self._offer = offer or (lambda snapshot: None)

    def __contains__(self, stage: str) -> bool:
        """Tell whether this stage has been begun."""
        return f"done/{stage}" in self._done or f"{stage}/x" in self._unfinished

    def __getitem__(self, stage: str) -> Tensor:
        """Return what a finished stage gave."""
        return self._done[f"done/{stage}"]

    def once(self, stage: str, compute: Callable[[], Tensor]) -> Tensor:
        """Return what `compute` gives, unless an earlier run has got past this stage."""
        if f"done/{stage}" not in self._done:
            self._done[f"done/{stage}"] = compute()
        return self[stage]

    def is_older(self, trials: str) -> bool:
        """Return whether these numbered stages had been begun when this was first asked. `compat` asks."""
        return bool(self.once(f"{trials} of 0.2.0", lambda: torch.tensor(f"{trials} 1" in self)))

    def hold(self, name: str, state: State | None) -> None:
        """Keep a solver's state in the snapshots, in place of the last of that name."""
        prefix = f"done/{name}/"
        self._done = {key: value for key, value in self._done.items() if not key.startswith(prefix)}
        if state is not None:
            packed = _pack(state._replace(estimate=state.x, pull=None))
            self._done |= {prefix + key: value for key, value in packed.items()}

    def held(self, name: str) -> State:
        """Return what `hold` has kept."""
        return _unpack(_below(f"done/{name}/", self._done))

    def pause(self) -> None:
        """Offer a snapshot from within a stage that begins anew on resuming and needs no solver state."""
        self._offer(self.finished())

    def finished(self) -> dict[str, Tensor]:
        """Return a snapshot of the finished stages."""
        return dict(self._done)

    def solve(
        self, stage: str, problem: Problem, iterations: int, start: Any = None, **options: Any
    ) -> Result:
        """Run `solve` from where an earlier run left this stage. A `start` result may be used up."""
        return self.solve_watched(None, stage, problem, iterations, start, **options)

    def solve_watched(
        self, watch: Watch | None, stage: str, problem: Problem, iterations: int, start: Any, **options: Any
    ) -> Result:
        """Solve as `Journal.solve` does, with the watched error as the history's objective."""
        saved = _below(f"{stage}/", self._unfinished)
        past = {key: values.tolist() for key, values in _below("history/", saved).items()}
        if saved:
            start = _unpack(saved)
            self._unfinished = {}
        callback = options.pop("callback", None)

        def whole(result: Result) -> Result:
            return replace(result, history=_continued(past, result.history))

        def offer(result: Result) -> bool:
            if watch and watch.is_over(whole(result).history):
                return True
            if callback and callback(whole(result)):
                return True
            if not result.converged and result.iterations < iterations:
                unfinished = _pack(result.state)
                for key, values in whole(result).history.items():
                    unfinished[f"history/{key}"] = torch.tensor(values, dtype=torch.float64)
                self._offer(self._done | {f"{stage}/{key}": value for key, value in unfinished.items()})
            return False

        options |= {"iterations": iterations, "callback": offer, "in_place": self._in_place}
        return whole(solve(problem, start=start, judge=watch.error if watch else None, **options))


def _continued(past: History, recent: History) -> History:
    """Return the history of a resumed solve. Checks that were stored without their seconds count as 0."""
    past = {"seconds": [0.0] * len(past.get("iteration", []))} | past
    spent = max(past["seconds"], default=0.0)
    recent = recent | {"seconds": [spent + seconds for seconds in recent["seconds"]]}
    return {key: past.get(key, []) + values for key, values in recent.items()}


def _below(prefix: str, entries: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): value for key, value in entries.items() if key.startswith(prefix)}


def _pack(state: State) -> dict[str, Tensor]:
    return {
        "x": state.x,
        "estimate": state.estimate,
        "steps": state.steps,
        "iteration": torch.tensor(state.iteration),
        **({} if state.pull is None else {"pull": state.pull}),
        **{f"dual/{i}": dual for i, dual in enumerate(state.duals)},
    }


def _unpack(saved: dict[str, Tensor]) -> State:
    duals = tuple(saved[f"dual/{i}"] for i in range(len(saved["steps"]) - 1))
    iteration = int(saved["iteration"])
    return State(saved["x"], duals, saved["steps"], saved["estimate"], iteration, saved.get("pull"))
