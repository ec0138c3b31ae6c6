"""Taking a request as a job: its body goes to disk as sent, and its options are checked before the 202."""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterator, Mapping

from app import body, compute, intake
from app.errors import InvalidInput
from app.service import Service
from app.store.jobs import BODY_FILE, Job, Kind, Order
from app.work import Work

MAX_KEY_LENGTH = 255
#: All that is stored of a request's headers. Authorization must never be among them.
_KEPT_HEADERS = ("content-type", "content-encoding", "accept")


async def accept(
    service: Service,
    work: Work,
    kind: Kind,
    headers: Mapping[str, str],
    query: compute.Query,
    stream: AsyncIterator[bytes],
) -> Job:
    """The new job or, for a retry, the earlier one."""
    key = headers.get("idempotency-key") or None
    if key and len(key) > MAX_KEY_LENGTH:
        raise InvalidInput("invalid_header", f"Idempotency-Key may have {MAX_KEY_LENGTH} characters. Use a UUID.")
    declared = body.declared_length(headers, service.settings) or 0
    service.directory.check_disk(declared)
    if not await asyncio.to_thread(service.jobs.earlier, work.owner, key):
        await asyncio.to_thread(service.jobs.check_room, work.owner, declared)
    with service.directory.draft() as draft:
        length = await body.save(service, work, stream, draft / BODY_FILE)
        kept = {name: headers[name] for name in _KEPT_HEADERS if name in headers} | {"content-length": str(length)}
        order = Order(kind, kept, list(query), seed=secrets.randbits(32))
        # A job is taken even while the memory is all in use, so only a small body is looked at in memory.
        to_disk = length > service.budget.small // 2
        upload = await body.receive(service, work, kept, body.load(draft / BODY_FILE), to_disk=to_disk)

        def queue() -> Job:
            request = intake.read_request(upload, query, compute.MODELS[kind], service.settings, work.claim.reserve)
            fingerprint = _fingerprint(order, upload) if key else None
            return service.jobs.add(work.owner, draft, order, request.options.matrix, key, fingerprint)

        return await work.run(queue)


def _fingerprint(order: Order, upload: intake.Upload) -> str:
    """Of the parts and not the body, since a client picks a new multipart boundary for each try."""
    parts = sorted((part.name or "", hashlib.sha256(part.content).hexdigest()) for part in upload.parts)
    return hashlib.sha256(ascii((order.kind, sorted(order.query), parts)).encode()).hexdigest()
