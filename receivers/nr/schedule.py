"""Checks a slot's grants, and cuts the carrier into segments that each have one set of users."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from .grant import Carrier, Grant


def name_of(index: int, grant: Grant) -> str:
    return f"grant {index} (n_rnti {grant.n_rnti})"


def _overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def _span(x: range) -> str:
    return f"{x.start} to {x.stop - 1}"


def check_on_carrier(grants: Sequence[Grant], carrier: Carrier) -> None:
    if not isinstance(grants, Sequence):
        raise TypeError(f"grants must be a list of Grants, got {type(grants).__name__}")
    for index, grant in enumerate(grants):
        if not isinstance(grant, Grant):
            raise TypeError(f"grant {index} must be a Grant, got {type(grant).__name__}")
        for what, own, whole in (
            ("resource blocks", grant.resource_blocks, carrier.resource_blocks),
            ("symbols", grant.symbols, range(carrier.symbols)),
        ):
            if _overlap(own, whole) != own:
                raise ValueError(
                    f"{name_of(index, grant)} lies outside the carrier: it has the {what} "
                    f"{_span(own)}, and the carrier {_span(whole)}"
                )


def check_separable(grants: Sequence[Grant], carrier: Carrier) -> None:
    """Refuse two grants whose channels could not be told apart."""
    for (i, a), (j, b) in itertools.combinations(enumerate(grants), 2):
        shared = _overlap(a.resource_blocks, b.resource_blocks)
        if shared and set(a.dmrs.symbols) & set(b.dmrs.symbols):
            ports = set(a.dmrs.ports) & set(b.dmrs.ports)
            first, second = (
                (x.dmrs.config_type, x.dmrs_id(carrier), x.dmrs.n_scid) for x in (a, b)
            )
            if ports and first == second:
                raise ValueError(
                    f"{name_of(i, a)} and {name_of(j, b)} both have DMRS port {min(ports)} with "
                    f"one scrambling, and overlap on the resource blocks {_span(shared)}; give "
                    "them different ports, or another dmrs.n_id or dmrs.n_scid"
                )


class Segment(NamedTuple):
    """Holds neighbouring resource blocks that the same grants share."""

    grants: tuple[int, ...]
    resource_blocks: range
    symbols: range  # from the first of any of them to the last


def _overlapping_in_time(
    present: list[int], grants: Sequence[Grant]
) -> dict[tuple[int, ...], range]:
    """Group these grants so that no two groups share a symbol, and give each group's symbols."""
    groups: list[tuple[list[int], range]] = []
    for index in sorted(present, key=lambda x: grants[x].symbols.start):
        symbols = grants[index].symbols
        if groups and symbols.start < groups[-1][1].stop:
            members, span = groups.pop()
            groups.append(([*members, index], range(span.start, max(span.stop, symbols.stop))))
        else:
            groups.append(([index], symbols))
    return {tuple(sorted(members)): span for members, span in groups}


def segments_of(grants: Sequence[Grant]) -> list[Segment]:
    """Return the segments. Resource blocks without a grant are in none."""
    edges = {edge for x in grants for edge in (x.resource_blocks.start, x.resource_blocks.stop)}
    segments: list[Segment] = []
    last: dict[tuple[int, ...], int] = {}  # the place of each group's latest segment
    for start, stop in itertools.pairwise(sorted(edges)):
        present = [index for index, x in enumerate(grants) if start in x.resource_blocks]
        for group, symbols in _overlapping_in_time(present, grants).items():
            if group in last and segments[last[group]].resource_blocks.stop == start:
                wider = range(segments[last[group]].resource_blocks.start, stop)
                segments[last[group]] = Segment(group, wider, symbols)
            else:
                last[group] = len(segments)
                segments.append(Segment(group, range(start, stop), symbols))
    return segments
