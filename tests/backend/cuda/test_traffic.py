"""What a fit asks of the device, counted by the stand-in."""

from functools import partial

import numpy as np
import pytest

from gpucluster import batched_kmeans
from gpucluster.backend.cuda import CudaBackend
from gpucluster.backend.parity import PASSES, Problem, Shape
from gpucluster.data.summary import probe_positions
from gpucluster.search.evolution import Encoding
from tests.backend.cuda.settings import brief
from tests.catalogue import NAMES, blobs, make

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

N_ROWS = 211  # a prime, so that only an array with an entry for each row has a multiple of it
EVOLVING = [name for name in NAMES if "population_size" in make(name).get_params()]


@pytest.mark.slow_for("wide")
@pytest.mark.parametrize("n_features", [2, 65], ids=["fused", "wide"])
def test_a_pass_costs_the_same_launches_for_any_population_and_never_waits(machine, n_features):
    backend, counts = CudaBackend(), []
    for n_models in (2, 32):
        problem = Problem.draw(Shape(40, n_features, n_models, 3), "float32").map(backend.upload)
        traffic = machine.record()
        for run in PASSES.values():
            run(backend, problem)
        counts.append(traffic.counts)
    assert counts[0] == counts[1] == (counts[0][0], 0, 0, 0)


def test_an_e_step_is_three_kernels_and_nothing_as_long_as_the_rows(machine):
    backend = CudaBackend()
    problem = Problem.draw(Shape(8000, 2, 8, 3), "float32").map(backend.upload)
    traffic = machine.record()
    backend.gaussian(problem.block, problem.full)
    assert traffic.kernels == ["pack", "sums", "finish"]
    assert traffic.launches == 3
    assert traffic.largest_array < 8000


class Evaluated(Exception):
    """Ends a fit after its first generation."""


def encodings(base=Encoding):
    for subclass in base.__subclasses__():
        yield subclass
        yield from encodings(subclass)


@pytest.mark.slow_but("GeneticKMeans", "KGA")
@pytest.mark.parametrize("name", EVOLVING)
def test_a_generation_costs_the_same_for_8_models_as_for_256(machine, monkeypatch, name):
    def measured(evaluate):
        def first_generation(encoding, genomes):
            # Some searches start with fewer models than they may grow to.
            genomes = genomes[np.arange(size) % len(genomes)]
            traffic = machine.record()
            evaluate(encoding, genomes)
            raise Evaluated(traffic.kernels.copy(), traffic.counts)

        return first_generation

    for encoding in encodings():
        if "evaluate" in vars(encoding):
            monkeypatch.setattr(encoding, "evaluate", measured(encoding.evaluate))
    # The number of steps, and of covariance types, must not vary with the population.
    fixed = {"max_iter": 1, "covariance_type": "full"}
    generations = []
    for size in (8, 256):
        with pytest.raises(Evaluated) as evaluated:
            brief(name, backend="cupy", population_size=size, **fixed).fit(blobs(90, 3, 3)[0])
        generations.append(evaluated.value.args)
    assert "sums" in generations[0][0]
    assert generations[0] == generations[1]


@pytest.mark.slow_but("KMeans", "GaussianMixture", "GeneticKMeans")
@pytest.mark.parametrize("name", NAMES)
def test_rows_go_up_once_and_only_final_results_come_back(machine, monkeypatch, name):
    # What is bounded whatever N is may come back: the distances and weights that steer a sample,
    # the sample's partitions that a consensus links, and the graph of AutoCluster's sample.
    monkeypatch.setattr("gpucluster.solvers.starts.seeding.SEEDING_ROWS", 100)
    monkeypatch.setattr("gpucluster.estimators.probability_accumulation.MOST_ROWS", 100)
    monkeypatch.setattr("gpucluster.data.rows.probe_positions", partial(probe_positions, size=100))
    monkeypatch.setattr("gpucluster.data.sampling.PROBE_ROWS", 100)
    X = blobs(N_ROWS, 3, 3)[0]
    traffic = machine.record()
    sampled = {"search_size": 100} if name == "AutoCluster" else {}
    model = brief(name, backend="cupy", **sampled).fit(X)
    assert traffic.uploads.count(X.nbytes) == 1
    per_row = [size for size in traffic.downloads if size and size % N_ROWS == 0]
    results = [value for value in vars(model).values() if np.shape(value)[:1] == (N_ROWS,)]
    assert 1 <= len(per_row) <= len(results)


def test_device_rows_never_visit_the_host(machine):
    X = CudaBackend().upload(blobs(5003, 3, 3)[0])
    traffic = machine.record()
    model = make("GaussianMixture", backend="cupy").fit(X)
    assert sum(traffic.downloads) < model.labels_.nbytes + 2000
    traffic = machine.record()
    model.predict_proba(X)
    assert sum(traffic.downloads) < 100


@pytest.mark.slow_for("wide")
@pytest.mark.parametrize("n_features", [2, 65], ids=["fused", "wide"])
def test_a_batch_costs_the_same_for_any_number_of_problems_and_stays_there(machine, n_features):
    counts = []
    for n_problems in (1, 2, 24):  # the first also tries the device
        X = CudaBackend().upload(np.random.default_rng(0).random((n_problems, 31, n_features)))
        traffic = machine.record()
        result = batched_kmeans(X, 3, max_iter=1, random_state=0)
        counts.append(traffic.counts)
        assert {type(part) for part in result} == {type(X)}
        assert all(size % 31 or not size for size in traffic.downloads)
    assert counts[1] == counts[2]
