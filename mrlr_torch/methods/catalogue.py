"""The catalogue of methods. An entry has all that the command line needs, so this imports no torch.

A method's flags, checks, defaults and automatic weights follow from its entry. Its `Recipe` does the work.
"""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from mrlr_torch.errors import InputError, one_line

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

DEFAULT_METHODS = {"X-ray": "mrlr-tv", "MRI": "mrlr-llr", "operator": "mrlr-tv"}
"""The method that `auto` stands for, by the scan's modality."""

RIVALS = {"MRI": "tv"}
"""The method that `auto` takes instead if it predicts held-out data better. Low rank suits contrast that
changes in place, and total variation suits edges that move."""

WEIGHTED_METHODS = {"X-ray": "mrlr", "MRI": "mrlr-llr", "operator": "mrlr"}
"""The method that `auto` stands for if a weight is given. A weight suits one method, so these stay."""

NETWORK = "network"
"""The method that runs the network of the setting `model` alone, started at zero."""

PRIOR = "prior"
"""The name of the method that the setting `prior` makes. It is in no catalogue."""

PLUGINS = "mrlr_torch.methods"
"""The group of entry points by which another package names its modules of methods and corrections."""

USUAL_REACH = (4, 8)
"""The frames and slices on each side of a piece that hide its borders from low rank and from motion."""

Reach = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Entry:
    """A method's `function`, with what `method` has declared about it."""

    function: Callable[..., Any]
    weights: Mapping[str, float]
    small_patches: bool
    levels: int | None
    modalities: Collection[str]
    follows_motion: bool
    tied: Mapping[str, float]
    fallback: str | None
    parameters: Mapping[str, tuple[Any, str]]
    choices: Mapping[str, Collection[str]]
    reach: Reach | Callable[[Any], Reach]
    recipe: type | str | None


class _Catalogue(dict[str, Entry]):
    def __missing__(self, name: str) -> Entry:
        """Look in other packages, since a worker gets a method by its name before it has loaded them."""
        load_plugins()
        if name not in self:
            raise InputError(f"unknown method {name!r}; is the package that has it installed here too?")
        return self[name]


CATALOGUE = _Catalogue()


@cache
def load_plugins() -> None:
    """Import the modules in which other packages define methods and corrections."""
    from importlib.metadata import entry_points

    for plugin in entry_points(group=PLUGINS):
        try:
            plugin.load()
        except Exception as error:  # one broken package must not stop the other methods
            log.warning("the methods of %s cannot be loaded: %s", plugin.value, one_line(error))


def method(
    *,
    weights: Mapping[str, float],
    small_patches: bool = False,
    levels: int | None = None,
    modalities: Collection[str] = ("X-ray", "MRI"),
    follows_motion: bool = False,
    tied: Mapping[str, float] | None = None,
    fallback: str | None = None,
    parameters: Mapping[str, tuple[Any, str]] | None = None,
    reach: Reach | Callable[[Any], Reach] = USUAL_REACH,
    choices: Mapping[str, Collection[str]] | None = None,
    recipe: type | str | None = None,
) -> Callable[[Function], Function]:
    """Offer a function from settings to a prior as a method, under its name with `-` for `_`.

    Args:
        weights: The method's weights, each with the value at which the search begins, in units of the
            noise that its norm has to remove. `weight` belongs to the prior's first term. A method
            without weights is direct: its function maps a scan and the settings to the image.
        small_patches: Default to small patches and one wavelet level.
        levels: The default number of wavelet levels, if it is not the usual one.
        modalities: The kinds of scan that it takes. A method for both takes any `OperatorScan` too.
        follows_motion: The motion is fitted first. The function also gets the operator that aligns frames.
        tied: Weights whose balance held-out data cannot judge, each with the factor on its usual
            proportion at which the search keeps it.
        fallback: The method to use instead, unless this one predicts held-out data better.
        parameters: Settings of its own, each with a default and a line of help. They, and weights with new
            names, become keywords and attributes of `Method`, flags and config keys.
        reach: How many frames and how many slices on each side decide a pixel, or a function from the
            settings to those. A piece of a large scan solves for that many more, and drops them.
        choices: The allowed values of those parameters that are names.
        recipe: A subclass of `methods.recipe.Recipe`, for a method with a fit or a result array of its own.
            As "module:Class" it is imported only when the method runs.
    """
    if weights and "weight" not in weights:
        raise InputError(f"a method's main weight is called 'weight', but it has only {', '.join(weights)}")

    if {"X-ray", "MRI"} <= set(modalities):
        modalities = (*modalities, "operator")

    if follows_motion and recipe is None:
        recipe = "mrlr_torch.methods.motion.recipe:MotionCompensated"

    def register(function: Function) -> Function:
        name = function.__name__.strip("_").replace("_", "-")
        CATALOGUE[name] = Entry(
            function=function,
            weights=weights,
            small_patches=small_patches,
            levels=levels,
            modalities=modalities,
            follows_motion=follows_motion,
            tied=tied or {},
            fallback=fallback,
            parameters=parameters or {},
            choices=choices or {},
            reach=reach,
            recipe=recipe,
        )
        return function

    return register
