"""Stored matrices. A dense one is A.npy; a sparse one is the three arrays of its CSR form.

One with labels is coded.npy and levels.json. It has no A.npy, so a release that knows no labels cannot take their codes
for numbers.
"""

import io
import json
import secrets
import sqlite3
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from app.config.errors import NotFound
from app.schemas.records import Matrix, StoredLevels
from app.store.database import timestamp
from app.store.directory import Directory, chunks, discard

DENSE_FILE = "A.npy"
_CODED_FILE, _LEVELS_FILE = "coded.npy", "levels.json"
_CSR = ("data", "indices", "indptr")


def save_sparse(csr: sparse.csr_array, draft: Path) -> None:
    for name in _CSR:
        np.save(draft / f"{name}.npy", getattr(csr, name))


def save_levels(levels: dict[str, StoredLevels], draft: Path) -> None:
    """Say which columns of the dense matrix in `draft` are codes, and of what."""
    (draft / DENSE_FILE).rename(draft / _CODED_FILE)
    (draft / _LEVELS_FILE).write_text(json.dumps(levels, default=vars))


class Matrices:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._database = directory.database
        self._root = directory.root / "matrices"

    def add(self, owner: str, draft: Path, shape: tuple[int, int], column_names: list[str] | None) -> Matrix:
        """Publish the files in `draft`. They are on disk when this returns."""
        dense = next((name for name in (DENSE_FILE, _CODED_FILE) if (draft / name).exists()), None)
        dtype = np.load(draft / (dense or "data.npy"), mmap_mode="r").dtype
        with self._directory.publishing(draft, "matrices") as size:
            self._directory.check_quota(owner, size)
            self._database.insert(
                "matrices",
                id=draft.name,
                owner=owner,
                created_at=timestamp(),
                size_bytes=size,
                rows=shape[0],
                columns=shape[1],
                dtype=dtype.name,
                sparse=not dense,
                seed=secrets.randbits(32),
                column_names=json.dumps(column_names),
            )
            return self.get(owner, draft.name)

    def get(self, owner: str, identity: str, *, even_deleted: bool = False) -> Matrix:
        query = "SELECT * FROM matrices WHERE id = ? AND owner = ? AND deleted <= ?"
        if rows := self._database.read(query, identity, owner, even_deleted):
            return self._matrix(rows[0])
        raise _not_found(identity)

    def page(self, owner: str, limit: int, cursor: str | None) -> tuple[list[Matrix], str | None]:
        rows, following = self._database.page("matrices", {"owner": owner, "deleted": False}, limit, cursor)
        return [self._matrix(row) for row in rows], following

    def open(self, matrix: Matrix) -> Any:
        """Map the matrix. The map stays good if the matrix is deleted."""
        if not matrix.sparse:
            return self._map(matrix, _dense_file(matrix))
        data, indices, indptr = (self._map(matrix, f"{name}.npy") for name in _CSR)
        return sparse.csr_array((data, indices, indptr), shape=(matrix.rows, matrix.columns))

    def export(self, matrix: Matrix) -> Iterator[bytes]:
        """The bytes of an npy file or, for a sparse matrix, of an npz that `scipy.sparse.load_npz` reads."""
        if not matrix.sparse:
            return chunks(self._file(matrix, _dense_file(matrix)))
        members: dict[str, io.BufferedIOBase] = {name: self._file(matrix, f"{name}.npy") for name in _CSR}
        for name, value in (("format", b"csr"), ("shape", (matrix.rows, matrix.columns)), ("_is_array", True)):
            members[name] = io.BytesIO()
            np.save(members[name], value)
            members[name].seek(0)
        return _zipped(members)

    def dense_bytes(self, matrix: Matrix) -> int:
        """The length of a dense matrix's `export`."""
        with self._file(matrix, _dense_file(matrix)) as file:
            return file.seek(0, io.SEEK_END)

    def delete(self, owner: str, identity: str) -> None:
        """Hide the matrix at once. Its files stay until the jobs that were accepted on it have ended."""
        statement = "UPDATE matrices SET deleted = 1 WHERE id = ? AND owner = ? AND NOT deleted"
        if not self._database.write(statement, identity, owner):
            raise _not_found(identity)
        self.purge()

    def purge(self) -> None:
        """Remove the deleted matrices that no job needs."""
        for row in self._database.read(
            "SELECT id FROM matrices WHERE deleted AND NOT EXISTS "
            "(SELECT 1 FROM jobs WHERE state IN ('queued', 'running') AND matrix = matrices.id)"
        ):
            self._database.write("DELETE FROM matrices WHERE id = ?", row["id"])
            discard(self._root / row["id"])

    def _map(self, matrix: Matrix, name: str) -> Any:
        try:
            return np.load(self._root / matrix.id / name, mmap_mode="r")
        except FileNotFoundError:
            raise _not_found(matrix.id) from None

    def _file(self, matrix: Matrix, name: str) -> io.BufferedIOBase:
        try:
            return (self._root / matrix.id / name).open("rb")
        except FileNotFoundError:
            raise _not_found(matrix.id) from None

    def _matrix(self, row: sqlite3.Row) -> Matrix:
        values = {name: row[name] for name in Matrix.__annotations__ if name != "categories"}
        values.update(sparse=bool(row["sparse"]), column_names=json.loads(row["column_names"]))
        with suppress(FileNotFoundError):
            stored = json.loads((self._root / row["id"] / _LEVELS_FILE).read_text())
            values["categories"] = {name: StoredLevels(**each) for name, each in stored.items()}
        return Matrix(**values)


def _dense_file(matrix: Matrix) -> str:
    return _CODED_FILE if matrix.categories else DENSE_FILE


def _not_found(identity: str) -> NotFound:
    return NotFound("matrix_not_found", f"You have no matrix {identity[:80]!r}. GET /v1/matrices lists yours.")


class _Pipe(io.RawIOBase):
    """A file that cannot seek, so that zipfile writes straight through it."""

    def __init__(self) -> None:
        self.written: list[bytes] = []

    def write(self, data: Any) -> int:
        self.written.append(bytes(data))
        return len(data)


def _zipped(members: dict[str, io.BufferedIOBase]) -> Iterator[bytes]:
    pipe = _Pipe()
    with zipfile.ZipFile(pipe, "w") as archive:
        for name, file in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                for chunk in chunks(file):
                    member.write(chunk)
                    yield from pipe.written
                    pipe.written.clear()
    yield from pipe.written
