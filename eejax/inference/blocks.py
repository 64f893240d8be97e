"""Outputs that share no cluster, such as the curves of strata, can share a reverse pass.

That is row compression of a sparse Jacobian, with the colours read off the blocks.
"""

from typing import NamedTuple

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.solvers.system import Units


class Blocks(NamedTuple):
    """Except through theta, each output depends on the clusters of its own block alone."""

    of_output: NDArray
    of_cluster: NDArray  # -1 for none

    def passes(self) -> NDArray:
        """Each output's position within its block."""
        passes = np.empty_like(self.of_output)
        for outputs in _members(self.of_output, self.of_output.max() + 1):
            passes[outputs] = np.arange(len(outputs))
        return passes

    def members(self) -> list[tuple[NDArray, NDArray]]:
        """The outputs and the clusters of each block."""
        count = self.of_output.max() + 1
        return list(zip(*(_members(labels, count) for labels in self), strict=True))


def _members(labels: NDArray, count: int) -> list[NDArray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]


def blocks_of_groups(
    units: Units, unit: NDArray, group: NDArray, output_group: NDArray
) -> Blocks | None:
    """For outputs that each read the rows of one group; `unit` and `group` are the rows'.

    Groups that share a cluster join one block. None if that leaves only one.
    """
    cluster = unit if units.cluster is None else units.cluster[unit]
    block = np.arange(max(group.max(), output_group.max()) + 1)
    while True:
        of_cluster = np.full(len(units.present), len(block))
        np.minimum.at(of_cluster, cluster, block[group])
        joined = block.copy()
        np.minimum.at(joined, group, of_cluster[cluster])
        if np.array_equal(joined, block):
            break
        block = joined[joined]
    used, of_output = np.unique(block[output_group], return_inverse=True)
    numbers = np.full(len(block) + 1, -1)
    numbers[used] = np.arange(len(used))
    return Blocks(of_output, numbers[of_cluster]) if len(used) > 1 else None
