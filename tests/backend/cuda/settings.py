"""The catalogue's estimators with searches short enough to emulate."""

from tests.catalogue import make

SHORT_SEARCH = {"max_clusters": 5, "n_offspring": 64, "patience": 2, "population_size": 8}


def brief(name, **parameters):
    """Return an estimator with those of `SHORT_SEARCH` and `parameters` that it takes."""
    estimator = make(name)
    given = SHORT_SEARCH | parameters
    return estimator.set_params(
        **{key: given[key] for key in given.keys() & estimator.get_params()}
    )
