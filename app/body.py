"""A request's body on its way in: admitted first, and dropped if it stalls."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from app import intake
from app.admission import too_large_for_memory
from app.errors import Stalled
from app.limits import MiB
from app.service import Service
from app.settings import Settings
from app.work import Work

#: A client must send this much in each `upload_timeout_seconds`, or a trickle could hold memory for ever.
_PROGRESS_BYTES = 16 * 1024
#: Files are read and written in pieces of this size, on worker threads.
_PIECE = MiB


def declared_length(headers: Mapping[str, str], settings: Settings) -> int | None:
    """The length that the headers give, or None for a chunked body. Refuses one past the limit."""
    if "transfer-encoding" in headers:
        return None
    length = int(headers.get("content-length", 0))
    settings.enforce("max_upload_bytes", length, "The body is", "bytes")
    return length


async def watched(stream: AsyncIterator[bytes], work: Work, settings: Settings) -> AsyncIterator[bytes]:
    """`stream`, until it stalls, passes the size limit or `work` is stopped. Only the client's delays count."""
    clock = asyncio.get_running_loop().time
    total, mark, patience = 0, 0, settings.upload_timeout_seconds
    while True:
        start = clock()
        try:
            async with asyncio.timeout(patience):
                chunk = await anext(stream, None)
        except TimeoutError:
            detail = (
                f"The upload stalled after {total:,} bytes: under {_PROGRESS_BYTES:,} came in "
                f"{settings.upload_timeout_seconds:g} seconds (SKETCHLS_UPLOAD_TIMEOUT_SECONDS). Send it again."
            )
            raise Stalled("upload_timeout_seconds", detail) from None
        if chunk is None:
            return
        total += len(chunk)
        patience -= clock() - start
        if total - mark >= _PROGRESS_BYTES:
            mark, patience = total, settings.upload_timeout_seconds
        settings.enforce("max_upload_bytes", total, "The body is at least", "bytes")
        work.claim.check()
        yield chunk


def fits_in_memory(length: int | None, service: Service) -> bool:
    """Whether a body that could go to disk is better kept in memory, with room left to decode and solve it."""
    return length is not None and length <= service.budget.ceiling // 4


async def receive(
    service: Service, work: Work, headers: Mapping[str, str], stream: AsyncIterator[bytes], *, to_disk: bool = False
) -> intake.Upload:
    """Wait for the memory to hold the body, then read it: into memory, or into mapped temporary files."""
    length = declared_length(headers, service.settings)
    spool = service.directory.tmp if to_disk else None
    if to_disk:
        await work.claim.expect(min(8 * _PIECE, service.budget.small // 2))
        stream = _while_disk_lasts(stream, service)
    elif length is None:
        stream = _with_room_ahead(stream, work)
    elif length > work.claim.room:
        raise too_large_for_memory(length, service.budget)
    else:
        # A guess at the working memory too, so that few requests are admitted only to wait for each other.
        await work.claim.expect(length + length // 2)
    return await intake.receive(headers, stream, service.settings, work.claim.reserve, spool)


async def _with_room_ahead(stream: AsyncIterator[bytes], work: Work) -> AsyncIterator[bytes]:
    async for chunk in stream:
        await work.claim.expect(len(chunk) + min(4 * work.claim.used, 2 * MiB))
        yield chunk


async def _while_disk_lasts(stream: AsyncIterator[bytes], service: Service) -> AsyncIterator[bytes]:
    checked = 0
    async for chunk in stream:
        checked -= len(chunk)
        if checked < 0:
            checked = 8 * _PIECE
            service.directory.check_disk(len(chunk))
        yield chunk


async def save(service: Service, work: Work, stream: AsyncIterator[bytes], path: Path) -> int:
    """Write `stream` to `path`, and return its length."""
    await work.claim.expect(min(2 * _PIECE, service.budget.small // 2))
    with path.open("wb") as file:
        piece = bytearray()
        async for chunk in _while_disk_lasts(stream, service):
            piece += chunk
            if len(piece) >= _PIECE:
                await asyncio.to_thread(file.write, piece)
                piece.clear()
        file.write(piece)
        return file.tell()


async def load(path: Path) -> AsyncIterator[bytes]:
    with path.open("rb") as file:
        while piece := await asyncio.to_thread(file.read, _PIECE):
            yield piece
