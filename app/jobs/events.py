"""What an unfinished job has done so far, as server-sent events."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress

from sketchls.schemas.encoding import encode
from sketchls.schemas.records import Job
from sketchls.solver import Progress

#: The id of a job's last event.
LAST_ID = "end"
_KEEP_ALIVE_SECONDS = 15


class Events:
    """Any thread may add to it. Any number of clients may follow it."""

    def __init__(self) -> None:
        self.frames: list[bytes] = []
        self.progress: Progress | None = None
        self.closed = False
        # A job that runs again after a restart numbers its events anew, and must not be resumed by an old id.
        self._run = secrets.token_hex(3)
        self._loop = asyncio.get_running_loop()
        self._followers: set[asyncio.Event] = set()

    def add_state(self, job: Job) -> None:
        self._add("state", job)

    def add_progress(self, progress: Progress) -> None:
        self.progress = progress
        self._add("progress", progress)

    def close(self, ended: Job | None = None) -> None:
        """End every stream, with the job's last state if it has reached one."""
        if ended and not self.closed:
            self.frames.append(last_frame(ended))
        self.closed = True
        self._wake()

    async def follow(self, last_id: str) -> AsyncIterator[bytes]:
        sent = resume_at(self.frames, last_id)
        news = asyncio.Event()
        self._followers.add(news)
        try:
            while sent < len(self.frames) or not self.closed:
                fresh = self.frames[sent:]
                if fresh:
                    sent += len(fresh)
                    yield b"".join(fresh)
                    continue
                with suppress(TimeoutError):
                    async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
                        await news.wait()
                if not news.is_set():
                    yield b": waiting\n\n"  # proxies drop a silent connection
                news.clear()
        finally:
            self._followers.discard(news)

    def _add(self, name: str, data: object) -> None:
        if not self.closed:
            self.frames.append(_frame(f"{self._run}-{len(self.frames)}", name, data))
            if self._followers:
                self._loop.call_soon_threadsafe(self._wake)

    def _wake(self) -> None:
        for news in self._followers:
            news.set()


def last_frame(job: Job) -> bytes:
    return _frame(LAST_ID, "state", job)


def replay(saved: bytes, job: Job, last_id: str) -> bytes:
    """The events of a job that has ended."""
    frames = [frame + b"\n\n" for frame in saved.split(b"\n\n") if frame]
    return b"".join([*frames[resume_at(frames, last_id) :], last_frame(job)])


def resume_at(frames: Sequence[bytes], last_id: str) -> int:
    """The place after the event that Last-Event-ID names, or the start if there is no such event."""
    first_line = f"id: {last_id}\n".encode()
    return next((i + 1 for i, frame in enumerate(frames if last_id else ()) if frame.startswith(first_line)), 0)


def _frame(identity: str, name: str, data: object) -> bytes:
    return f"id: {identity}\nevent: {name}\ndata: ".encode() + encode(data) + b"\n\n"
