"""Complete rows in place of rows with holes, for evidence that needs distances."""

from dataclasses import replace

import numpy as np

from gpucluster.backend.records import Gaussians
from gpucluster.data import ResidentRows


def completed(rows: ResidentRows, mixture: Gaussians, rng: np.random.Generator) -> ResidentRows:
    """Fill each row's holes with one draw from a mixture, on the host, given its other cells.

    Conditional means would gather the rows in doubt between two groups, as a third. With e drawn
    about zero from the row's component, mean(x - e) + e has the conditional distribution.
    """
    backend, chunk = rows.backend, rows.chunk
    joint = backend.download(chunk.log_joint(mixture))
    components = (joint + rng.gumbel(size=joint.shape)).argmax(axis=0)
    X = chunk.block.X.copy()
    for component in np.unique(components):
        own = mixture.map(lambda array, k=component: array[:, k : k + 1])
        positions = np.flatnonzero(components == component)
        z, whitener = rng.standard_normal((len(positions), X.shape[1])), own.whiteners[0, 0]
        e = z @ np.linalg.inv(whitener) if own.scatter == "full" else z / whitener
        part, e = chunk.subset(positions), backend.upload(e.astype(X.dtype))
        known = part.block.X
        drawn = replace(part, block=replace(part.block, X=known - e)).filled(own).block.X + e
        X[backend.upload(positions)] = backend.xp.where(backend.xp.isnan(known), drawn, known)
    whole = ResidentRows(
        replace(chunk, block=replace(chunk.block, X=X), has_missing=False), rows.offset
    )
    whole.summary, whole.units = rows.summary, rows.units
    return whole
