"""The exchanges of parameters that two like terms would allow, by how people list and name them."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product

import torch
from torch import Tensor

from gp_inverse.learning.fitting.symmetry import Order
from gp_inverse.prior.prior import Prior

_Pairs = list[tuple[int, int]]

_MOST_TERMS, _LARGEST_TERM = 5, 6
_PER_OTHER, _UNUSUAL = 0.6, 2.0  # nats: for a parameter that is in no term, and for an odd layout


@lru_cache(16)
def exchanges(names: tuple[str, ...]) -> dict[Order, float]:
    """Each order of the parameters, and how usual its layout is: 0 at best, and less by nats."""
    dim, found = len(names), dict[Order, float]()
    for pairs, worth in [*_listed(dim), *((pairs, 0.0) for pairs in _named(names))]:
        moved = {place for pair in pairs for place in pair}
        if len(moved) == 2 * len(pairs) and max(moved) < dim:
            partners = dict(pairs) | {second: first for first, second in pairs}
            order = tuple(partners.get(place, place) for place in range(dim))
            found[order] = max(worth, found.get(order, worth))
    return found


def _listed(dim: int) -> Iterator[tuple[_Pairs, float]]:
    """Term by term, or kind by kind. Few parameters are usually left that belong to no term."""
    for size, terms, start in product(
        range(1, _LARGEST_TERM + 1), range(2, _MOST_TERMS + 1), range(dim)
    ):
        if (others := dim - size * terms) < start:
            continue
        for i, j in combinations(range(terms), 2):
            by_term = [(start + i * size + k, start + j * size + k) for k in range(size)]
            by_kind = [(start + k * terms + i, start + k * terms + j) for k in range(size)]
            worth = -_PER_OTHER * (others + (terms - 2) / 2) - _UNUSUAL * (size == 1)
            yield from ((by_term, worth), (by_kind, worth))
            # A kind that was added later often stands apart from the terms.
            for late in range(start + size * terms, dim - terms + 1) if size > 1 else ():
                for pairs in (by_term, by_kind):
                    yield [*pairs, (late + i, late + j)], worth + _PER_OTHER * terms - _UNUSUAL


def _named(names: Sequence[str]) -> Iterator[_Pairs]:
    """Names that differ in the same word or number, as "k_fast", "k_slow", "a_fast", "a_slow"."""
    words = [re.findall(r"\d+|[A-Z]?[a-z]+|[^\W\d_]+", name) for name in names]
    found = dict[frozenset[str], _Pairs]()
    for (i, first), (j, second) in combinations(enumerate(words), 2):
        differing = [frozenset(both) for both in zip(first, second) if both[0] != both[1]]
        if len(first) == len(second) and len(differing) == 1:
            found.setdefault(differing[0], []).append((i, j))
    return (pairs for pairs in found.values() if len(pairs) > 1)


def unlikeness(prior: Prior, orders: Tensor) -> Tensor:
    """(n,) nats. The priors of one kind of parameter may lie anywhere, but usually have the same
    form and about the same width. Whole numbers are never exchanged."""
    features = prior.features
    is_log = torch.zeros_like(prior.is_whole).index_fill(0, features.logarithmic, True)
    form = torch.stack([is_log, prior.lower.isfinite(), prior.upper.isfinite()])
    # A linear width has a unit, which the terms share.
    widths = (features.scale[orders] / features.scale).log().abs().amax(-1).clamp(max=_UNUSUAL)
    found = widths + _UNUSUAL * (form[:, orders] != form[:, None]).any(0).any(-1)
    is_moved = orders != torch.arange(prior.dim, device=orders.device)
    return found.masked_fill((is_moved & prior.is_whole).any(-1), math.inf)


def goes_with(order: Order, known: Order) -> bool:
    """Whether it moves terms of the same size, of which it shares one or none."""
    moved, other = ({i for i, j in enumerate(each) if i != j} for each in (order, known))
    return not moved & other or len(moved) == len(other) == 2 * len(moved & other)
