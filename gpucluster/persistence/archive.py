"""A model's file: a ZIP archive of ``header.json`` and one ``.npy`` member for each array."""

import copy
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from sklearn.utils.validation import check_is_fitted

import gpucluster
from gpucluster.estimators.bases.estimator import Estimator, non_finite_result
from gpucluster.persistence.atomic import atomic_writer
from gpucluster.persistence.scaling import final_step, unscale
from gpucluster.persistence.state import ARRAY_KINDS, UnknownName, decode, encode

FORMAT, FORMAT_VERSION = "gpucluster model", 1
HEADER = "header.json"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a file, atomically and without pickle.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted estimator of this package. In a pipeline, scikit-learn's `StandardScaler`,
        `RobustScaler` or `MinMaxScaler` may come before it.
    path : str or path-like
        Used as it is: no suffix is added.

    Raises
    ------
    TypeError
        If only pickle could store the model: it is a subclass, or has another kind of step, or has
        an arbitrary object as a parameter.
    ValueError
        If its parameters are not finite.

    Examples
    --------
    >>> import tempfile
    >>> from gpucluster import KMeans, load, save
    >>> model = KMeans(2, init=[[0], [9]]).fit([[0], [1], [9]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/my.model")
    ...     load(f"{folder}/my.model").predict([[2], [8]]).tolist()
    [0, 1]
    """
    if not isinstance(final_step(model), Estimator):
        raise TypeError(
            f"save(model, path) takes an estimator of gpucluster, not a {type(model).__name__}."
        )
    check_is_fitted(final_step(model))
    if name := _non_finite_part(model):
        raise ValueError(f"The model has NaN or infinity in {name}. Fit it again before saving.")
    arrays: list[np.ndarray] = []
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": gpucluster.__version__,
        "model": encode(model, arrays, "model"),
    }
    # A bare ZipInfo carries no time stamp, so that equal models give equal files.
    with atomic_writer(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1))
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` or ``gpucluster fit --model`` wrote. The file runs no code.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    estimator or Pipeline
        A pipeline if the model scales its columns first.

    Raises
    ------
    ValueError
        If the file is not a model, is cut off or damaged, has parameters that are not finite, or
        needs a newer gpucluster.

    See Also
    --------
    save : Writes the file, and has an example of both.
    """
    with Path(path).open("rb") as file:
        try:
            return _read(file)
        except _NotAModel:
            raise ValueError(
                f"{path} is not a gpucluster model. Name a file written by gpucluster.save or "
                "by `gpucluster fit --model`."
            ) from None
        except _NotFinite as part:
            raise ValueError(
                f"{path} holds a model with NaN or infinity in {part}. Fit it again."
            ) from None
        except UnknownName as unknown:
            raise ValueError(
                f"{path} has {unknown}, so it needs a newer gpucluster than this one "
                f"({gpucluster.__version__}). Upgrade gpucluster."
            ) from None
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # wrong bytes surface as almost any kind of error
            raise ValueError(
                f"{path} is cut off or damaged ({error}). Copy or save it again."
            ) from error


class _NotAModel(Exception):
    pass


class _NotFinite(Exception):
    pass


def _non_finite_part(model: Any) -> str | None:
    estimator = final_step(model)
    if name := non_finite_result(estimator):
        return name
    origin = np.zeros((1, estimator._locations().shape[1]))
    with np.errstate(all="ignore"):
        return None if np.isfinite(unscale(model, origin)).all() else "its scaler"


def _read(file: BinaryIO) -> Any:
    start = file.read(4)
    if not start or not b"PK\x03\x04".startswith(start):
        raise _NotAModel
    with zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read(HEADER)) if HEADER in archive.namelist() else None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise _NotAModel
        if header["format_version"] > FORMAT_VERSION:
            raise UnknownName(f"format version {header['format_version']}")
        model = decode(header["model"], lambda number: _read_array(archive, f"{number}.npy"))
    _try_out(model)
    return model


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an array, once its header is known not to ask for more memory than it has bytes."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = archive.getinfo(name).file_size - member.tell()
        if dtype.kind not in ARRAY_KINDS or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{name} does not hold the array that it describes")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _try_out(model: Any) -> None:
    """Label one row in plain NumPy, which refuses shapes that compiled kernels would trust."""
    estimator = final_step(model)
    if not isinstance(estimator, Estimator):
        raise ValueError("it holds no estimator")
    width = estimator.n_features_in_
    if estimator.cluster_centers_.shape != (estimator.n_clusters_, width):
        raise ValueError("its centres do not match its columns")
    if name := _non_finite_part(model):
        raise _NotFinite(name)
    row = estimator._offset.reshape(1, width)
    with np.errstate(all="ignore"):
        _on_numpy(estimator).predict(np.where(row == 0, 1, row))  # zeros have no direction


def _on_numpy(estimator: Any) -> Any:
    twin = copy.copy(estimator)
    twin.backend = "numpy"
    twin.__dict__.pop("feature_names_in_", None)
    for name, value in vars(estimator).items():
        if isinstance(value, Estimator):
            setattr(twin, name, _on_numpy(value))
    return twin
