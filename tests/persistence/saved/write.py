"""Save a small model of each estimator in the current format.

    python -m tests.persistence.saved.write

Run it after adding an estimator or raising the format version. It leaves existing files alone,
since they stand for files that users hold.
"""

import json
from pathlib import Path

import gpucluster
from gpucluster.persistence import FORMAT_VERSION
from tests.catalogue import NAMES, blobs, make


def main():
    folder = Path(__file__).parent / f"format-{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    record = folder / "expected.json"
    new_rows = blobs(12, 2, 3, seed=1)[0].round(2).tolist()
    expected = (
        json.loads(record.read_text()) if record.exists() else {"rows": new_rows, "labels": {}}
    )
    for name in NAMES:
        if not (path := folder / f"{name}.model").exists():
            model = make(name).fit(blobs(60, 2, 3)[0])
            gpucluster.save(model, path)
            expected["labels"][name] = model.predict(expected["rows"]).tolist()
    record.write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
