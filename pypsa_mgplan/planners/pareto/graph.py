"""Small graphs, in plain lists. A search builds so many that networkx would take most of its time."""

from collections import deque
from collections.abc import Iterable

Edge = tuple[int, int]
Adjacency = list[list[int]]


def adjacency(count: int, edges: Iterable[Edge]) -> Adjacency:
    near: Adjacency = [[] for _ in range(count)]
    for a, b in edges:
        near[a].append(b)
        near[b].append(a)
    return near


def hops(near: Adjacency, start: int, without: Edge | None = None) -> dict[int, int]:
    """The distance to each vertex that can be reached, if need be `without` one edge that leaves the start."""
    first = list(near[start])
    if without is not None:
        first.remove(without[1])
    distance, queue = {start: 0} | dict.fromkeys(first, 1), deque(first)
    while queue:
        vertex = queue.popleft()
        for other in near[vertex]:
            if other not in distance:
                distance[other] = distance[vertex] + 1
                queue.append(other)
    return distance


class Groups:
    """Vertices that have been joined."""

    def __init__(self, count: int) -> None:
        self._parent = list(range(count))

    def of(self, vertex: int) -> int:
        parent = self._parent
        while parent[vertex] != vertex:
            parent[vertex] = parent[parent[vertex]]
            vertex = parent[vertex]
        return vertex

    def join(self, a: int, b: int) -> bool:
        """False if they were joined already."""
        a, b = self.of(a), self.of(b)
        self._parent[a] = b
        return a != b


def loops(count: int, edges: list[Edge]) -> list[list[int]]:
    """The vertices of one loop for each edge beyond a spanning tree."""
    groups = Groups(count)
    in_tree = [groups.join(*edge) for edge in edges]
    near, cycles = adjacency(count, (edge for edge, kept in zip(edges, in_tree, strict=True) if kept)), []
    for a, b in (edge for edge, kept in zip(edges, in_tree, strict=True) if not kept):
        distance, way = hops(near, a), [b]
        while way[-1] != a:
            way.append(min(near[way[-1]], key=distance.__getitem__))
        cycles.append(way)
    return cycles
