"""Connected groups, for switchgear and zero-impedance lines."""

from collections.abc import Iterable


def join_groups(count: int, links: Iterable[tuple[int, int]]) -> list[int]:
    """For each of `count` items, the lowest item that the links join it to."""
    leader = list(range(count))

    def find(item: int) -> int:
        while leader[item] != item:
            leader[item] = leader[leader[item]]
            item = leader[item]
        return item

    for one, other in links:
        low, high = sorted((find(one), find(other)))
        leader[high] = low
    return [find(item) for item in range(count)]
