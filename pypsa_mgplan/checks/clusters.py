"""The topology of a Pareto plan, read from its network."""

import networkx as nx
import pypsa

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.grid.attributes import active


def check_clusters(n: pypsa.Network, count: int, loops: tuple[int, int] | None, min_loop_buses: int) -> Verdict:
    """The network is connected, and so is each cluster, with a dispatchable unit, storage and the loops wanted."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(n.buses.index)
    for component in ("Line", "Transformer"):
        graph.add_edges_from(active(n, component)[["bus0", "bus1"]].itertuples(index=False))
    clusters = {number: graph.subgraph(buses) for number, buses in n.buses.groupby("cluster").groups.items()}
    closed = {number: own.number_of_edges() - len(own) + 1 for number, own in clusters.items()}
    engines, storage = set(n.generators.bus[n.generators.kind == "dispatchable"]), set(n.storage_units.bus)
    simple = nx.Graph(graph)
    smallest = 2 if simple.number_of_edges() < graph.number_of_edges() else nx.girth(simple)

    faults = ["The network is not connected."] * (not nx.is_connected(graph))
    faults += [f"There are {len(clusters)} clusters, not {count}."] * (len(clusters) != count)
    for number, own in clusters.items():
        faults += [f"Cluster {number} is not connected."] * (not nx.is_connected(own))
        faults += [f"Cluster {number} lacks a dispatchable unit or storage."] * (
            not (engines & set(own) and storage & set(own))
        )
        faults += [f"Cluster {number} has {closed[number]} loops."] * bool(
            loops and not loops[0] <= closed[number] <= loops[1]
        )
    if loops is not None:
        faults += ["A loop runs through two clusters."] * (
            graph.number_of_edges() - len(graph) + 1 > sum(closed.values())
        )
        faults += [f"A loop has only {smallest} buses."] * (smallest < min_loop_buses)
    fine = f"Each of the {count} clusters is connected, with a dispatchable unit and storage."
    fine += f" They have {sum(closed.values())} loops."
    return verdict(not faults, " ".join(faults) or fine, loops=list(closed.values()))
