"""Turns arrays, matrices, tables and files into request bodies, and replies back."""

import io
import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import requests
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

NPY = "application/x-npy"
_CHUNK = 1 << 22
_MEDIA_TYPES = {
    ".npy": NPY,
    ".npz": "application/x-npz",
    ".json": "application/json",
    ".csv": "text/csv",
    ".txt": "text/csv",
    ".tsv": "text/tab-separated-values",
    ".grdecl": "text/x-grdecl",
    ".inc": "text/x-grdecl",
}


@runtime_checkable
class Table(Protocol):
    """A pandas DataFrame or Series."""

    def to_csv(self, *args: Any, **kwargs: Any) -> Any: ...


@runtime_checkable
class SparseMatrix(Protocol):
    """Any of SciPy's sparse arrays and matrices."""

    def tocsr(self) -> Any: ...


File = str | os.PathLike[str]
Data = ArrayLike | Table | SparseMatrix | File


@dataclass(frozen=True)
class Body:
    """Sent piece by piece, so that nothing large is copied, and from the start on each retry."""

    media_type: str
    size: int
    pieces: Callable[[], Iterable[bytes]]

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.pieces())


def media_type(file: File) -> str:
    suffix = Path(file).suffix.lower()
    if suffix not in _MEDIA_TYPES:
        raise ValueError(f"the name of {file} must end with one of {', '.join(_MEDIA_TYPES)}")
    return _MEDIA_TYPES[suffix]


def encode(data: Data) -> Body:
    if isinstance(data, str | os.PathLike):
        return _file(Path(data))
    if isinstance(data, Table):
        return _whole(_MEDIA_TYPES[".csv"], _csv(data).encode())
    if isinstance(data, SparseMatrix):
        buffer = io.BytesIO()
        scipy.sparse.save_npz(buffer, data.tocsr(), compressed=False)
        return _whole(_MEDIA_TYPES[".npz"], buffer.getvalue())
    return _array(data)


def encode_json(value: object) -> Body:
    return _whole(_MEDIA_TYPES[".json"], json.dumps(_plain(value), allow_nan=False).encode())


def _plain(value: Any) -> Any:
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and np.isnan(value) else value


def _whole(kind: str, content: bytes) -> Body:
    return Body(kind, len(content), lambda: [content])


def _file(path: Path) -> Body:
    def pieces() -> Iterator[bytes]:
        with path.open("rb") as file:
            while piece := file.read(_CHUNK):
                yield piece

    return Body(media_type(path), path.stat().st_size, pieces)


def _array(values: ArrayLike) -> Body:
    if isinstance(values, np.ma.MaskedArray):
        # What lies under a mask is no value, and np.asarray would pass it on as one.
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    array = np.atleast_1d(np.asarray(values))
    if array.dtype.kind == "O":
        array = array.astype(np.float64)
    header = io.BytesIO()
    layout = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, layout)
    step = max(1, _CHUNK // max(1, array[:1].nbytes))

    def pieces() -> Iterator[bytes]:
        yield header.getvalue()
        for first in range(0, len(array), step):
            yield array[first : first + step].tobytes()

    return Body(NPY, header.tell() + array.nbytes, pieces)


def _csv(table: Any) -> str:
    if table.ndim == 1:
        table = table.to_frame("value")
    # Bare numbers in a header would look like a row of data.
    table = table.rename(columns=lambda c: f"member_{c}" if isinstance(c, int | np.integer) else c)
    index = table.index
    if index.names == [None]:
        if index.dtype.kind in "iu":
            return str(table.to_csv(index=False, na_rep="NaN"))
        table = table.rename_axis("time" if index.dtype.kind in "Mf" else "key")
    return str(table.to_csv(na_rep="NaN"))


def decode_array(reply: requests.Response) -> NDArray[Any]:
    """Reads an npy reply straight into its array."""
    np.lib.format.read_magic(reply.raw)
    shape, _, dtype = np.lib.format.read_array_header_1_0(reply.raw)
    array = np.empty(shape, dtype)
    rest = array.reshape(-1).view(np.uint8).data
    while piece := reply.raw.read(_CHUNK):
        rest[: len(piece)] = piece
        rest = rest[len(piece) :]
    if len(rest) > 0:
        raise requests.ConnectionError("the array was cut short")
    return array
