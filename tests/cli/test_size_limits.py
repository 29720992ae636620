import numpy as np


def test_the_written_labels_keep_to_the_limits_even_among_equal_rows(command):
    X = np.random.default_rng(0).poisson(1, size=(120, 2)) / 2
    np.save("rows.npy", X)
    limits = "-m", "kmeans", "-k", 4, "--min-size", 28, "--max-size", 32
    summary = command.summary("fit", "rows.npy", *limits, "-o", "labels.npy")
    sizes = np.bincount(np.load("labels.npy").ravel())
    assert 28 <= sizes.min() <= sizes.max() <= 32
    assert [cluster["size"] for cluster in summary["clusters"]] == sizes.tolist()
    assert "hold 80 rows" in command.refuses("fit", "rows.npy", *limits[:4], "--max-size", 20)
    assert "kmeans" in command.refuses("fit", "rows.npy", "--max-size", 20)
