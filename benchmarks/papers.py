"""Rerun the papers' experiments, and print each paper's figures beside ours as Markdown.

A result worse than docs/papers.md claims is named on standard error, and the exit status is 1.
"""

import argparse
import os
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import experiments
from timing import print_header, print_row

PAPERS = [module.name for module in pkgutil.iter_modules(experiments.__path__)]


def report(paper: str, study: experiments.Study) -> list[str]:
    """Print one paper's table, and return the experiments that came out worse than claimed."""
    module = import_module(f"experiments.{paper}")
    print(f"### {module.__doc__.splitlines()[0].rstrip('.')}\n")
    print_header("experiment", "paper", "ours")
    worse = []
    for figure in module.figures(study):
        print_row(figure.experiment, figure.paper, figure.ours)
        if figure.holds is not None and not figure.holds:
            worse.append(figure.experiment)
    print()
    return worse


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data files listed in docs/papers.md")
    parser.add_argument("--papers", nargs="+", choices=PAPERS, default=PAPERS, help="default: all")
    parser.add_argument("--quick", action="store_true", help="a tenth of the seeds; no large runs")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    # Over so many small searches the kernels repay their compiling, which "auto" cannot know.
    os.environ.setdefault("GPUCLUSTER_BACKEND", "cpu")
    study = experiments.Study(arguments.data, arguments.quick)
    worse = [name for paper in arguments.papers for name in report(paper, study)]
    for name in worse:
        print(f"Worse than docs/papers.md claims: {name}", file=sys.stderr)
    return 1 if worse else 0


if __name__ == "__main__":
    sys.exit(main())
