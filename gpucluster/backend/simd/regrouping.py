"""The kernel of `backend.regrouping`, which gives the bits of the plain form there."""

from typing import Any, NamedTuple

import numpy as np

from gpucluster.backend.network import LEAST_GAIN, Network
from gpucluster.backend.simd.compiler import StagedArray, compiled, launch
from gpucluster.backend.simd.frame import Scratch
from gpucluster.backend.simd.staging import (
    BYTE,
    FLOAT64,
    Value,
    Variable,
    loop,
    loop_while,
    when,
    where,
)


class Groups(NamedTuple):
    labels: Any  # (n,) int32, below n; changed in place


def regrouped(network: Network, labels: np.ndarray) -> np.ndarray:
    groups = Groups(labels.astype(np.int32))
    launch(compiled(move_nodes, (), groups, network), network, groups)
    return groups.labels


def move_nodes(_variant: tuple, buffer: StagedArray, groups: Groups, network: Network) -> Value:
    starts, targets, weights, volumes, prices, order = network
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
