"""``gpucluster doctor``: say which backend ``auto`` picks, check it, and time it."""

import json
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import cache, partial
from importlib import metadata
from typing import Any

import gpucluster
from gpucluster.backend import Backend, select_backend
from gpucluster.backend.choice import COMPILED, ON_DEVICE, VARIABLE, chooses_by_size, gpu_fault
from gpucluster.backend.parity import PASSES, TOLERANCES, Problem, Shape, pass_error
from gpucluster.backend.records import Block
from gpucluster.cli import trial_fits, trial_rows

CHECKED = (
    Shape(n_rows=1100, n_features=7, n_models=5, n_slots=19),
    Shape(n_rows=300, n_features=16, n_models=2, n_slots=12),
    Shape(n_rows=300, n_features=70, n_models=3, n_slots=4),
    Shape(n_rows=300, n_features=70, n_models=3, n_slots=4, separation=1e4),
    Shape(n_rows=300, n_features=33, n_models=1, n_slots=260),
)
TIMED = Shape(n_rows=2_000, n_features=7, n_models=32, n_slots=10)
CPU_COPIES, GPU_COPIES = 10, 500  # of the timed rows
N_TIMINGS = 3


def run(as_json: bool = False) -> int:
    """Print the report, and return the exit status: 1 if anything is wrong, else 0."""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            backend = select_backend("auto")  # its warning is in the report
    except (RuntimeError, ValueError) as error:
        print(_json(ok=False, error=str(error)) if as_json else error)
        return 1
    n_rows = TIMED.n_rows * (GPU_COPIES if backend.on_device else CPU_COPIES)
    return int(not (_print_json if as_json else _print_text)(backend, n_rows))


def _print_text(backend: Backend, n_rows: int) -> bool:
    print(f"Backend: {backend.name}, {backend.description}")
    for label, text in ("Why:", _reason(backend)), ("Sizes:", _size_rule(backend)):
        print(f"{label:9}{text}".replace(". ", ".\n         "))
    print()
    widths = ", ".join(map(str, sorted({shape.n_features for shape in CHECKED})))
    print(f"Errors are relative to the float64 reference, on {widths} features.")
    print(
        f"Times are for {TIMED.n_models} models of up to {TIMED.n_slots} clusters on "
        f"{n_rows:,} x {TIMED.n_features} float32 rows. A first run also compiles the kernels.\n"
    )
    print(f"{'pass':28}{'float32':>9}{'float64':>9}{'ms':>10}")
    n_failed = 0
    for name, check in _checks(backend, n_rows):
        n_failed += not check["ok"]
        if "error" in check:
            print(f"{name:28}  FAILED with {check['error']}", flush=True)
            continue
        errors = "".join(f"{error:9.0e}" for error in check["errors"].values())
        verdict = "" if check["ok"] else "  MISMATCH"
        timing = f"{1e3 * check['seconds']:10.2f}" if "seconds" in check else ""
        print(f"{name:28}{errors}{timing}{verdict}", flush=True)
    if n_failed:
        print(
            f"\n{n_failed} of these checks failed. Do not rely on this backend here: "
            f"set {VARIABLE}={'cpu' if backend.on_device else 'numpy'}, and report the output of "
            "`gpucluster doctor --json`."
        )
    else:
        print("\nEvery pass and fit matches the reference.")
    return not n_failed


def _print_json(backend: Backend, n_rows: int) -> bool:
    facts = {  # first, as a device answers nothing more after a fault
        "backend": backend.recorded_name,
        "description": backend.description,
        "why": _reason(backend),
        "sizes": _size_rule(backend),
        "cpu": select_backend("cpu").description,
        "free_bytes": int(backend.free_bytes()),
        "timed": asdict(replace(TIMED, n_rows=n_rows)),
    }
    fits, passes = list(trial_fits.timed_fits(backend)), dict(_checks(backend, n_rows))
    feed = trial_rows.feed_rates(backend)
    if backend.on_device:  # last, as cuML takes over CuPy's allocator
        trial_fits.add_cuml_fits(fits)
    for check in passes.values():  # JSON has no infinity
        check["errors"] = {dtype: min(e, 1e308) for dtype, e in check.get("errors", {}).items()}
    runs = [feed, *(run for fit in fits for run in fit["backends"].values())]
    ok = all(check["ok"] for check in passes.values()) and not any("error" in run for run in runs)
    print(_json(ok=ok, **facts, passes=passes, feed=feed, fits=fits))
    return ok


def _json(**report: Any) -> str:
    names = ("gpucluster", "numpy", "scikit-learn", "llvmlite", "cupy", "cuml", "nvidia-cuda-")
    found = {dist.name or "": dist.version for dist in metadata.distributions()}
    versions = {name: found[name] for name in sorted(found) if name.startswith(names)}
    versions |= {"gpucluster": gpucluster.__version__, "python": platform.python_version()}
    return json.dumps(report | {"platform": platform.platform(), "versions": versions}, indent=2)


def _reason(backend: Backend) -> str:
    asked = os.environ.get(VARIABLE)
    if asked in (backend.name, backend.recorded_name) and not backend.on_device:
        fault = gpu_fault()
        otherwise = f"Nor can a GPU be used: {fault}" if fault else "Unset it to use the GPU."
        return f"{VARIABLE} is set to {asked}. {otherwise}"
    fault = gpu_fault()
    return f"No GPU can be used: {fault}" if fault else "A trial compile, launch and product work."


def _size_rule(backend: Backend) -> str:
    """Say which jobs ``auto`` keeps from the backend that it picks for large ones."""
    if not chooses_by_size("auto", None):
        return f"{VARIABLE} holds for jobs of any size."
    limits = [("stays on the CPU", ON_DEVICE)] * backend.on_device + [("uses numpy", COMPILED)]
    rules = (
        f"A job on host rows {place} up to {size.values:,.0f} values or {size.work:,.0f} of work. "
        for place, size in limits
    )
    return "".join(rules) + (
        "Values are rows x (columns + 4). Work is values x the clusters that a row meets in a fit. "
        f'backend="{backend.name}" overrides this.'
    )


def _lengthened(backend: Backend, problem: Problem, copies: int) -> Problem:
    """Upload a problem with its rows repeated, and without weights, masks or extras."""
    plain = replace(
        problem,
        centres=replace(problem.centres, masks=None, anchors=None, cutoffs=None),
        full=replace(problem.full, masks=None),
        diagonal=replace(problem.diagonal, masks=None),
    ).map(backend.upload)
    return replace(plain, block=Block(backend.xp.tile(plain.block.X, (copies, 1))))


def _checks(backend: Backend, n_rows: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the outcome of each pass, and then of each small trial."""
    problems = {dtype: [Problem.draw(shape, dtype) for shape in CHECKED] for dtype in TOLERANCES}

    @cache
    def timed() -> Problem:
        return _lengthened(backend, Problem.draw(TIMED, "float32"), n_rows // TIMED.n_rows)

    def worst_error(name: str, dtype: str) -> float:
        return max(pass_error(backend, name, problem) for problem in problems[dtype])

    def least_seconds(name: str) -> float:
        return min(_seconds(backend, name, timed()) for _ in range(N_TIMINGS))

    for name in PASSES:
        yield name, _outcome(partial(worst_error, name), partial(least_seconds, name))
    for name, trial in trial_fits.CHECKED.items():
        yield name, _outcome(partial(trial.error, backend.name))
    for name, error in trial_rows.CHECKED.items():
        yield name, _outcome(partial(error, backend.name))


def _outcome(
    error_in: Callable[[str], float], time_it: Callable[[], float] | None = None
) -> dict[str, Any]:
    """Return whether a check is right, and its error in each dtype and its time, or its failure."""
    try:
        errors = {dtype: error_in(dtype) for dtype in TOLERANCES}
        timing = {"seconds": time_it()} if time_it else {}
    except Exception as error:  # whatever it is, it belongs in the report
        return {"ok": False, "error": f"{type(error).__name__}: {error}"}
    ok = all(errors[dtype] <= tolerance for dtype, tolerance in TOLERANCES.items())
    return {"ok": ok, "errors": errors, **timing}


def _seconds(backend: Backend, name: str, problem: Problem) -> float:
    start = time.perf_counter()
    PASSES[name](backend, problem)
    backend.download(problem.block.X[0])  # waits for all that is queued on a device
    return time.perf_counter() - start
