"""What all requests and jobs share."""

import asyncio
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import pyarrow as pa

from app.config.errors import ShuttingDown
from app.config.settings import Settings
from app.runtime.admission import Budget
from app.runtime.dask_connection import DaskConnection
from app.runtime.metrics import Metrics
from app.runtime.work import Work
from app.store.appends import Appends
from app.store.directory import Directory
from app.store.files import KeptFiles
from app.store.jobs import Jobs
from app.store.matrices import Matrices
from sketchls import solver, tables

logger = logging.getLogger(__name__)

#: The compiler is Python, and would keep the GIL for 5 ms each time that a solve lets go of it, as NumPy often does.
_SWITCH_SECONDS = 5e-5


def _load_late_modules() -> None:
    """Load what the first table and the first statistics would, since no request's claim covers those 45 MiB."""
    pa.array([""])  # pyarrow imports pandas, if that is installed
    import_module("scipy.special")


# A call in Python imports decoders as it needs them. No request should wait for that.
tables.load_all()


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.directory = Directory(settings)
        self.matrices = Matrices(self.directory)
        self.appends = Appends(self.directory, self.matrices)
        self.jobs = Jobs(self.directory, self.matrices, settings)
        self.files = KeptFiles(self.directory, settings)
        self.budget = Budget(settings)
        self.cache = solver.FactorCache(settings.factor_cache_bytes)
        self.metrics = Metrics(self.budget, self.cache)
        address = settings.dask_scheduler
        self.dask = DaskConnection(address, settings.dask_timeout_seconds) if address else None
        #: Whether the kernels have been loaded, or have failed to load.
        self.warm = False
        self.broken = False
        self.draining = False
        self._under_way: set[Work] = set()

    @contextmanager
    def work(self, owner: str, *, patient: bool = False) -> Iterator[Work]:
        work = Work(owner, self.budget.claim(patient=patient))
        self._under_way.add(work)
        try:
            yield work
        finally:
            self._under_way.discard(work)
            work.claim.release()

    def limits(self, work: Work) -> solver.Limits:
        """What the solver may spend on `work`, given the memory that it uses already."""
        settings = self.settings
        # In coarse steps, so that requests that differ by a few bytes get one plan, and can share a factor.
        step = self.budget.ceiling // 16
        room = work.claim.room // step * step or work.claim.room
        return solver.Limits(
            memory_bytes=room,
            disk_above_bytes=room,
            max_iterations=settings.max_iterations,
            max_sketch_size=settings.max_sketch_size,
            max_sketch_flops=settings.max_sketch_flops,
            max_reply_values=settings.max_reply_values,
        )

    def warm_up(self) -> None:
        """Load the kernels behind the running service, which answers health checks and small problems meanwhile."""

        def load() -> None:
            start = time.perf_counter()
            usual_interval = sys.getswitchinterval()
            sys.setswitchinterval(_SWITCH_SECONDS)
            try:
                solver.warm_up()
                _load_late_modules()
                logger.info("ready", extra={"fields": {"seconds": round(time.perf_counter() - start, 2)}})
            except Exception:
                logger.exception("the solver's kernels failed to load")
                self.broken = True
            sys.setswitchinterval(usual_interval)
            self.warm = True

        threading.Thread(target=load, name="warm-up", daemon=True).start()

    def drain(self) -> None:
        """Give the work under way `drain_seconds` to end."""
        self.draining = True
        asyncio.get_running_loop().call_later(self.settings.drain_seconds, self._stop_all)

    def _stop_all(self) -> None:
        for work in self._under_way:
            work.stop(ShuttingDown())

    def close(self) -> None:
        if self.dask:
            self.dask.close()
        self.directory.close()
