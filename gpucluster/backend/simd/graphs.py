"""The kernels of `backend.graphs`, which give the bits of the plain forms there."""

from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.graphs import LEAST_GAIN, Edges, Network
from gpucluster.backend.simd.compiler import StagedArray, compiled, launch
from gpucluster.backend.simd.frame import Scratch
from gpucluster.backend.simd.staging import (
    BYTE,
    FLOAT64,
    INT32,
    Value,
    Variable,
    loop,
    loop_while,
    when,
    where,
)


class Groups(NamedTuple):
    labels: Any  # (n,) int32, below n; changed in place


class Contraction(NamedTuple):
    labels: Any  # (n,) int32
    between: Edges  # out, with room for as many edges as the nodes have


def regrouped(network: Network, labels: np.ndarray) -> np.ndarray:
    groups = Groups(labels.astype(np.int32))
    launch(compiled(move_nodes, (), groups, network), network, groups)
    return groups.labels


def contracted(edges: Edges, labels: np.ndarray) -> Edges:
    starts = np.zeros(labels.max() + 2, np.int32)
    targets, weights = np.empty_like(edges.targets), np.empty_like(edges.weights)
    task = Contraction(np.ascontiguousarray(labels, np.int32), Edges(starts, targets, weights))
    launch(compiled(contract, (), task, edges), edges, task)
    return Edges(starts, targets[: starts[-1]], weights[: starts[-1]])


def move_nodes(_variant: tuple, buffer: StagedArray, groups: Groups, network: Network) -> Value:
    (starts, targets, weights), volumes, prices, order = network
    labels, n, scratch = groups.labels, order.size, Scratch(buffer)
    totals, links = scratch.take(FLOAT64, n), scratch.take(FLOAT64, n)
    settled = scratch.take(BYTE, n)

    def best_group(node: Value, edges: tuple[Value, Value]) -> Value:
        for edge in loop(*edges):
            links.add(labels[targets[edge]], where(targets[edge].equals(node), 0, weights[edge]))
        best, price = Variable(labels[node]), prices[node]
        most = Variable(links[best] - price * totals[best] + LEAST_GAIN * volumes[node])
        for edge in loop(*edges):
            group = labels[targets[edge]]
            gain = links[group] - price * totals[group]
            links[group] = 0.0
            best.set(where(gain > most, group, best))
            most.set(where(gain > most, gain, most))
        return best

    with when(scratch.suffices):
        for array in (totals, links, settled):
            array.clear(n)
        for node in loop(0, n):
            totals.add(labels[node], volumes[node])
        moved = Variable(1)
        for _ in loop_while(lambda: moved > 0):
            moved.set(0)
            for turn in loop(0, n):
                node = order[turn]
                with when(settled[node].equals(0)):
                    own = labels[node]
                    edges = starts[node].astype(n.kind), starts[node + 1].astype(n.kind)
                    totals.add(own, -volumes[node])
                    labels[node] = best = best_group(node, edges)
                    totals.add(best, volumes[node])
                    with when((best < own) | (best > own)):
                        moved.set(1)
                        for edge in loop(*edges):
                            other = targets[edge]
                            settled[other] = where(labels[other].equals(best), settled[other], 0)
                    settled[node] = 1
    return scratch.needed


def contract(_variant: tuple, buffer: StagedArray, task: Contraction, edges: Edges) -> Value:
    """List each group's neighbours from the last met to the first, as SciPy's product does."""
    (labels, between), scratch = task, Scratch(buffer)
    n, n_groups = labels.size, between.starts.size - 1
    sums, met = scratch.take(FLOAT64, n_groups), scratch.take(INT32, n_groups + 1)
    # Chains of each group's nodes, in order. They count from 1, and end at 0.
    firsts, nexts = scratch.take(INT32, n_groups), scratch.take(INT32, n + 1)
    with when(scratch.suffices):
        sums.clear(n_groups)
        firsts.clear(n_groups)
        for back in loop(0, n):
            group = labels[n - back - 1]
            nexts[n - back], firsts[group] = firsts[group], n - back
        size = Variable(0)
        for group in loop(0, n_groups):
            member, n_met = Variable(firsts[group]), Variable(0)
            for _ in loop_while(lambda: member > 0):  # noqa: B023
                for edge in loop(edges.starts[member - 1], edges.starts[member]):
                    met[n_met] = other = labels[edges.targets[edge]]
                    n_met.add((sums[other].equals(0) & (edges.weights[edge] > 0)).astype(n.kind))
                    sums.add(other, edges.weights[edge])
                member.set(nexts[member])
            for back in loop(0, n_met):
                between.targets[size] = other = met[n_met - back - 1]
                between.weights[size], sums[other] = sums[other], 0.0
                size.add(1)
            between.starts[group + 1] = size
    return scratch.needed
