"""Turns arrays, matrices, tables and files into request bodies, and replies back."""

import csv
import io
import json
import re
import tarfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import requests
from numpy.typing import ArrayLike, NDArray

from ._files import File, active_values, is_file
from ._summary import rft_files, summary_files

NPY = "application/x-npy"
TAR = "application/x-tar"
CSV = "text/csv"
# The service tells the format from the content, and answers in the one that it was sent.
ANY = "application/octet-stream"
_ECLIPSE = "application/x-eclipse"
_CHUNK = 1 << 22
_MEDIA_TYPES = {
    ".npy": NPY,
    ".npz": "application/x-npz",
    ".json": "application/json",
    ".csv": CSV,
    ".txt": CSV,
    ".tsv": "text/tab-separated-values",
    ".grdecl": "text/x-grdecl",
    ".inc": "text/x-grdecl",
    ".bgrdecl": _ECLIPSE,
    ".roff": "application/x-roff",
    ".roffasc": "application/x-roff",
    ".roffbin": "application/x-roff",
    ".irap": "application/x-irap",
    ".gri": "application/x-irap",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
# A table with such a column says by itself what its rows are, whatever its index.
_DESCRIBES_ROWS = re.compile(
    r"(response_?)?key|name|vector|dates?|datetime|time(stamp)?|days?"
    r"|(member|iens|real(i[sz]ation|_name)?)[ _-]?\d*|\d+",
    re.IGNORECASE,
)


@runtime_checkable
class Table(Protocol):
    """A pandas DataFrame or Series."""

    def to_csv(self, *args: Any, **kwargs: Any) -> Any: ...


@runtime_checkable
class SparseMatrix(Protocol):
    """Any of SciPy's sparse arrays and matrices."""

    def tocsr(self) -> Any: ...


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
    """The one that the extension stands for, or else `ANY`."""
    return _MEDIA_TYPES.get(Path(file).suffix.lower(), ANY)


def is_surface(file: File) -> bool:
    """Whether it may be one: a file with an unknown extension is for the service to tell."""
    return media_type(file) in (_MEDIA_TYPES[".irap"], ANY)


def encode(data: Data, *, ensemble: bool = False) -> Body:
    """`ensemble` is whether the data are of all members, so that a table's rows may be those."""
    if is_file(data):
        path = Path(data)
        # Tables, lists of parameters and ERT's observations all go by this name.
        return _files(ANY if path.suffix.lower() == ".txt" else media_type(path), [path])
    if isinstance(data, Table):
        return whole(CSV, _csv(data, ensemble).encode())
    if isinstance(data, SparseMatrix):
        import scipy.sparse  # Whoever has such a matrix has SciPy, and nobody else needs it.

        buffer = io.BytesIO()
        scipy.sparse.save_npz(buffer, data.tocsr(), compressed=False)
        return whole(_MEDIA_TYPES[".npz"], buffer.getvalue())
    return _array(data)


def encode_run(data: Data, *, ensemble: bool) -> Body:
    """As `encode`, but a path also stands for the files that a run writes with it."""
    if is_file(data):
        if files := rft_files(path := Path(data)) or summary_files(path):
            return _files(_ECLIPSE, files)
        if (values := active_values(path)) is not None:
            return whole(CSV, "".join(f"{value}\n" for value in values).encode())
    return encode(data, ensemble=ensemble)


def bundle(bodies: Mapping[str, Body]) -> Body:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, body in bodies.items():
            entry, content = tarfile.TarInfo(name), b"".join(body)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return whole(TAR, buffer.getvalue())


def encode_archive(file: File) -> Body:
    return _files(TAR, [Path(file)])


def encode_json(value: object) -> Body:
    return whole(_MEDIA_TYPES[".json"], json.dumps(_plain(value), allow_nan=False).encode())


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and np.isnan(value) else value


def whole(kind: str, content: bytes) -> Body:
    starts = range(0, len(content), _CHUNK)
    return Body(kind, len(content), lambda: (content[at : at + _CHUNK] for at in starts))


def _files(kind: str, paths: Sequence[Path]) -> Body:
    def pieces() -> Iterator[bytes]:
        for path in paths:
            with path.open("rb") as file:
                while piece := file.read(_CHUNK):
                    yield piece

    return Body(kind, sum(path.stat().st_size for path in paths), pieces)


def _array(values: Any) -> Body:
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


def _csv(table: Any, ensemble: bool) -> str:
    if table.ndim == 1:
        table = table.to_frame("value")
    # Bare numbers in a header would look like a row of data.
    table = table.rename(columns=lambda c: f"member_{c}" if isinstance(c, int | np.integer) else c)
    index = table.index
    if index.names == [None]:
        if index.dtype.kind in "iu":
            described = any(_DESCRIBES_ROWS.fullmatch(str(name)) for name in table.columns)
            return str(table.to_csv(index=ensemble and not described, na_rep="NaN"))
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


def decode_keys(reply: requests.Response) -> list[str] | None:
    """The keys in the first column of a table, if it has any."""
    header, *rows = csv.reader(io.StringIO(reply.content.decode()))
    # The service puts a quote before a key that a spreadsheet would take for a formula.
    keys = [re.sub(r"""^'(?=[' ]*[-=+@\t\r\n#"])""", "", row[0]) for row in rows]
    return keys if header[0] == "key" else None
