"""Run scikit-learn's own tests of `KMeans` and `GaussianMixture`, with ours in their place.

    python benchmarks/drop_in.py [pytest's options, such as --tb=short]

The tests come from the installed wheel of scikit-learn. Those that it skips are not counted.
"""

import sys
import tempfile
from collections import Counter

import pytest
import sklearn.cluster
import sklearn.mixture
from timing import print_header, print_row

import gpucluster

MODULES = (
    "sklearn.cluster.tests.test_k_means",
    "sklearn.mixture.tests.test_gaussian_mixture",
    "sklearn.mixture.tests.test_mixture",
)
OTHER_SUBJECTS = ("minibatch", "bayesian", "array_api")


class Outcomes:
    """A pytest plugin that counts the cases of each test function."""

    def __init__(self) -> None:
        self.run, self.failed = Counter(), Counter()

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed or (report.when == "call" and report.passed):
            name = report.nodeid.partition("::")[2].partition("[")[0]
            self.run[name] += 1
            self.failed[name] += report.failed


def main() -> None:
    sklearn.cluster.KMeans = gpucluster.KMeans
    sklearn.mixture.GaussianMixture = gpucluster.GaussianMixture
    outcomes, chosen = Outcomes(), " and ".join(f"not {subject}" for subject in OTHER_SUBJECTS)
    with tempfile.TemporaryDirectory() as root:  # away from this project's pytest settings
        options = ["-q", "--tb=no", "-rN", "--disable-warnings", "--rootdir", root, "-k", chosen]
        status = pytest.main([*options, *sys.argv[1:], "--pyargs", *MODULES], [outcomes])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit(status)
    print()
    print_header("test", "cases that fail")
    for name, count in (+outcomes.failed).items():
        print_row(f"`{name}`", f"{count} of {outcomes.run[name]}")
    n_run, n_failed = outcomes.run.total(), outcomes.failed.total()
    print(f"\n{n_run - n_failed} of the {n_run} cases of scikit-learn {sklearn.__version__} pass.")


if __name__ == "__main__":
    main()
