"""Complete rows in place of rows with missing values, for a search that needs distances."""

from dataclasses import replace

import numpy as np

from gpucluster.backend.records import Gaussians
from gpucluster.data import ResidentRows, importance_sample
from gpucluster.data.resolution import resolution_floor
from gpucluster.search.mixture_operators import packed, sizes_of
from gpucluster.search.mixture_search import LEAST_GAIN, SHRINKAGE, MixtureSearch
from gpucluster.search.mixtures import MixtureSpace, affordable_types
from gpucluster.solvers.clock import Clock
from gpucluster.solvers.covariance import COVARIANCE_TYPES, CovarianceRule
from gpucluster.solvers.iteration import Schedule

N_ROWS, MOST_COMPONENTS, PATIENCE = 5000, 12, 2  # of the search for the mixture


def filling_mixture(rows: ResidentRows, clock: Clock, rng: np.random.Generator) -> Gaussians:
    """Return a mixture of the observed values, on the host."""
    few, backend = importance_sample(rows, N_ROWS, rng), rows.backend
    # A sphere would depend on the columns' units.
    kinds = [COVARIANCE_TYPES[name] for name in affordable_types(few) if name != "spherical"]
    rules = [CovarianceRule.for_rows(few, kind, resolution_floor(few), SHRINKAGE) for kind in kinds]
    space = MixtureSpace(rules, 1, MOST_COMPONENTS, "bic", thorough=False)
    search = MixtureSearch(space, Schedule(500, LEAST_GAIN, clock), patience=PATIENCE)
    mixture = search.run(few, few, rng, sampled=True).mixture
    mixture = packed(mixture, sizes_of(mixture)[0])
    return backend.factor(mixture.map(backend.upload)).map(backend.download)


def completed(rows: ResidentRows, mixture: Gaussians, rng: np.random.Generator) -> ResidentRows:
    """Fill each row's missing values with one draw from a mixture, given its other values.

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
