"""Refuse, before any work is done, results that could not be written or would destroy a file."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from gpucluster.tables.destinations import check_format, check_writable, same_file
from gpucluster.tables.messages import Mistake, listing
from gpucluster.tables.output import takes_one_column

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_destinations(options: Namespace, estimator: Any) -> None:
    name = type(estimator).__name__
    if options.alternative is not None and not hasattr(estimator, "alternative"):
        raise Mistake(f"{name} offers no alternatives. Drop --alternative, or use -m auto.")
    if options.anomaly and not hasattr(estimator, "score_samples"):
        raise Mistake(f"{name} has no density for --anomaly. Use -m auto, or a mixture.")
    if options.anomaly and (options.output is None or takes_one_column(options.output)):
        raise Mistake(
            "--anomaly adds a column to the labelled rows. Name a table for them with -o."
        )
    if options.output == "-" and options.json:
        raise Mistake("-o - and --json would both use standard output. Give -o a file name.")
    taken = {"the input file": options.file, "the model": getattr(options, "saved", "-")}
    outputs = {"-o": options.output, "--model": vars(options).get("model"), "--plot": options.plot}
    for flag, name in outputs.items():
        if name is None or (flag, name) == ("-o", "-"):
            continue
        check_writable(flag, name)
        for role, other in taken.items():
            if same_file(Path(name), other, piped=role == "the input file"):
                raise Mistake(f"{flag} {name} would overwrite {role}. Choose another name.")
        taken[f"the file of {flag}"] = name
    if options.output is not None:
        check_format("-o", options.output)
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in PICTURES:
            raise Mistake(f"--plot cannot draw {options.plot}. End it in {listing(PICTURES)}.")
        import gpucluster.plot  # noqa: F401  (says what to install if matplotlib is absent)
