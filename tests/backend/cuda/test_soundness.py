"""The kernels are free of races, stray accesses and undefined behaviour, and planted bugs show."""

from dataclasses import replace

import pytest

from gpucluster.backend.cuda.programs import kernel_directory, read_source
from gpucluster.backend.parity import PASSES
from tests.backend.cuda.devices import CAN_SIMULATE
from tests.backend.cuda.emulator import KERNEL_NAME, Emulator
from tests.backend.cuda.trials import (
    BROAD,
    CLOSE,
    LONG,
    OTHER_CHECKS,
    RANKED,
    WIDE,
    Trial,
    sanitized_outcomes,
)

pytestmark = pytest.mark.skipif(not CAN_SIMULATE, reason="needs Linux, g++ and CuPy")

ASSIGN, GAUSSIAN, FUZZY, WHITEN = ("assign",), ("gaussian, diagonal",), ("fuzzy",), ("whiten",)
UPDATES = tuple(name for name in PASSES if name.startswith(("move", "factor", "M-step")))
MOVES = tuple(name for name in UPDATES if name.startswith("move"))
FULL, SCATTER = ("gaussian, full",), ("assign, full scatter",)

SOUND = {
    "narrow": Trial(tuple(PASSES)),
    "broad": Trial(("assign, full scatter", "gaussian, full"), BROAD, "float64"),
    "wide": Trial((*ASSIGN, "assign, rows", *GAUSSIAN, *FUZZY, "fuzzy, rows", *WHITEN), WIDE),
    "long": Trial(FULL + SCATTER + UPDATES, LONG),
    "others": Trial(tuple(OTHER_CHECKS)),
    "ranked": Trial((*ASSIGN, "assign, rows"), RANKED),
}

WRONG_RESULTS = {
    "log-sum-exp from minus infinity": Trial(GAUSSIAN, bug=("{-LARGEST / 2,", "{-infinity(),")),
    "unwritten shared memory": Trial(ASSIGN, bug=("members[at / WORDS][at % WORDS] = 0;", "")),
    "rows skipped": Trial(FUZZY, bug=("Index(gridDim.y) * TILE_ROWS", "3 * TILE_ROWS")),
    "cancellation": Trial(FUZZY, WIDE, bug=("UNCANCELLED = 0.125", "UNCANCELLED = -1")),
    "a trusted ranking": Trial(ASSIGN, RANKED, bug=("if (certain) return", "return")),
    "float16 taken for float32": Trial(ASSIGN, CLOSE, bug=("Real(product_error)", "Real(0)")),
    "narrow_rows: no scaling": Trial(
        ("ranges",), bug=("sqrt(fmax(square, T(UNDERFLOW_LOSS)))", "SCREEN_LENGTH")
    ),
    "narrow_rows: no padding": Trial(
        ASSIGN, CLOSE, bug=("x[j] * factor : 0", "x[j] * factor : 999")
    ),
    "count_labels: rows skipped": Trial(
        ASSIGN, CLOSE, bug=("0) atomicAdd(", "0 && row % 2) atomicAdd(")
    ),
    "open_buckets: a row short": Trial(ASSIGN, CLOSE, bug=("{next, size};", "{next, size - 1};")),
    "fill_buckets: the leader's row for all": Trial(
        ASSIGN, CLOSE, bug=("place] = row;", "place] = row - lane + leader;")
    ),
    "reseed: a row taken twice": Trial(
        ("reseeding, wide",), bug=("if (strand == threadIdx.x) own = next;", "")
    ),
    "ranges: the weights of other rows": Trial(
        ("ranges of rows",), bug=("weights + range.start :", "weights :")
    ),
    "ranges: lines end to end": Trial(("ranges of rows",), bug=("(n - range.n);", "0;")),
    "nearest: the rows of another range": Trial(
        ("ranges of rows, wide",), bug=("row(range.start + row)", "row(row)")
    ),
    "move: one tolerance for all": Trial(("ranges of rows",), bug=("tol * scales[model]", "tol")),
    "move: slots skipped": Trial(MOVES, bug=("+= gridDim.y * at_once", "+= 3 * at_once")),
    "finish_move: no part is added": Trial(MOVES, bug=("at < n_parts;", "at < 0;")),
    "half precision: no scale": Trial(("half precision",), bug=("scales[start + further]", "1")),
    "load: a NaN unseen": Trial(("loading",), bug=("has_nan |= x != x", "has_nan = x != x && !j")),
    "load: a column skipped": Trial(("loading",), bug=("= stride % d;", "= stride % d + 1;")),
    "unit_scales: squares overflow": Trial(("loading",), bug=("= warp_max(peak);", "= 1;")),
    "list_candidates: by the chunk's rows": Trial(
        ("columns",), bug=("(position + key)", "(row + key)")
    ),
}

DIVERGENCE = {
    "sums: the lanes of a warp wait at different places": Trial(
        ASSIGN, bug=("at - group < n_patches", "at < n_patches")
    ),
    "whiten: a barrier is not reached by all": Trial(
        WHITEN, BROAD, bug=("const long long matrix", "if (threadIdx.x >= 96) return; auto matrix")
    ),
}

MEMORY_FAULTS = {
    "heap-buffer-overflow": Trial(ASSIGN, bug=("row < n_rows && j <", "j <")),
    "out of bounds": Trial(FUZZY, bug=("if (k < KEPT_SLOTS) memberships", "memberships")),
    "signed integer overflow": Trial(
        WHITEN, bug=("least_pivots + matrix * d", "least_pivots + matrix * (d * (1 << 30) >> 30)")
    ),
    "misaligned address": Trial(ASSIGN, bug=("point + first, at)", "point + first + 1, at)")),
}

BARRIERS = [
    pytest.param(path.stem, line[line.index("__syncthreads") :], id=line.split("// ")[-1])
    for path in sorted(kernel_directory().iterdir())
    for line in path.read_text().splitlines()
    if "__syncthreads();" in line
]


@pytest.mark.slow
def test_the_sound_trials_launch_every_kernel_of_every_source(monkeypatch):
    launched, launch = set(), Emulator.launch

    def noted(emulator, code, options, name, *rest):
        launched.add((code, name))
        launch(emulator, code, options, name, *rest)

    monkeypatch.setattr(Emulator, "launch", noted)
    for trial in SOUND.values():
        trial.outcome()
    for path in kernel_directory().glob("*.cu"):
        source = read_source(path.name)
        found = {name for code, name in launched if code == source}
        assert found == set(KERNEL_NAME.findall(source)), path.name


@pytest.mark.slow
@pytest.mark.parametrize("trial", SOUND.values(), ids=SOUND)
def test_no_races(trial):
    assert trial.outcome("races") == "right"


@pytest.mark.slow
@pytest.mark.parametrize(("file", "barrier"), BARRIERS)
def test_without_any_one_barrier_there_is_a_race(file, barrier):
    trial = {
        "assign": Trial(ASSIGN),
        "columns": Trial(("columns",)),
        "gains": Trial(("reseeding",)),
        "neighbours": Trial(("neighbours",)),
        "sparse": Trial(("sparse",)),
        "whiten": Trial(WHITEN),
        "updates": Trial(UPDATES),
        "wide_moments": Trial(FULL, LONG),
        "wide_squares": Trial(FULL, LONG),
    }.get(file, Trial(FUZZY))
    assert "a race on" in replace(trial, bug=(barrier, ";")).outcome("races")


def test_a_race_between_blocks_is_found():
    bug = "Index(blockIdx.x) * gridDim.y + blockIdx.y", "Index(blockIdx.x) * gridDim.y"
    assert Trial(ASSIGN, bug=bug).outcome("races") == "sums: a race on global memory"


@pytest.mark.slow_but("rows skipped")
@pytest.mark.parametrize("trial", WRONG_RESULTS.values(), ids=WRONG_RESULTS)
def test_a_wrong_result_is_found(trial):
    assert (replace(trial, bug=None).outcome(), trial.outcome()) == ("right", "wrong")


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "trial"), DIVERGENCE.items(), ids=DIVERGENCE)
def test_divergence_is_found(fault, trial):
    assert trial.outcome() == fault


@pytest.mark.slow
def test_the_sanitizers_pass_the_kernels_and_find_planted_bugs():
    outcomes = sanitized_outcomes([*SOUND.values(), *MEMORY_FAULTS.values()])
    assert outcomes[: len(SOUND)] == ["right"] * len(SOUND)
    for fault, outcome in zip(MEMORY_FAULTS, outcomes[len(SOUND) :], strict=True):
        assert fault in outcome
