"""Let consecutive terms with the same warp share one pass through it, in each direction."""

from functools import reduce

from mrlr_torch.operators.base import Operator, factors
from mrlr_torch.operators.warp import Warp
from mrlr_torch.priors.base import Term


def by_warp(terms: list[Term]) -> list[tuple[Operator | None, list[Term]]]:
    """Group consecutive terms by the warp that they share.

    Returns:
        For each group, the operator that its terms apply first, up to and with the warp, and the terms
        without that operator. Terms that have no warp are unchanged, and their operator is None.
    """
    runs: list[tuple[list[Operator], list[Term]]] = []
    for term in terms:
        inner = _from_warp(term.operator)
        if runs and _are_same(runs[-1][0], inner):
            runs[-1][1].append(term)
        else:
            runs.append((inner, [term]))
    return [
        (_product(inner), [_without(term, len(inner)) for term in run]) if inner else (None, run)
        for inner, run in runs
    ]


def _from_warp(operator: Operator) -> list[Operator]:
    """Return a product's factors from its warp inwards, or none if no warp lies behind another factor."""
    parts = factors(operator)
    for place in range(1, len(parts)):
        if isinstance(parts[place], Warp):
            return parts[place:]
    return []


def _are_same(first: list[Operator], second: list[Operator]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


def _without(term: Term, innermost: int) -> Term:
    return term._replace(operator=_product(factors(term.operator)[:-innermost]))


def _product(parts: list[Operator]) -> Operator:
    return reduce(Operator.after, parts)
