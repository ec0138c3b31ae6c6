"""What the theory says, and what one real sketch does."""

import orjson
from fastapi import APIRouter, Request, Response

import solver
from app import compute, intake
from app.encoding import Json
from app.errors import DamagedFile, InvalidInput
from app.intake.parts import merge_options
from app.openapi import operation
from app.routes.call import Call
from app.schemas.options import DrawRequestOptions
from app.schemas.replies import DrawReply
from app.work import Work
from solver.core.options import PlanOptions, RecurrenceOptions, SpectrumOptions

router = APIRouter(prefix="/v1", tags=["spectrum"])


@router.get("/spectrum", **operation(solver.Spectrum, SpectrumOptions))
async def limiting_spectrum(request: Request) -> Response:
    """The limiting law of UᵀSᵀSU, every method's rate, and the optimal coefficients."""
    call = Call(request)
    options = call.options(SpectrumOptions)
    with call.service.work(call.owner) as work:

        def answer() -> Response:
            values = 2 * options.points + 10 * options.steps
            with work.claim.computing(compute.BYTES_PER_REPLY_VALUE * values, large=False):
                return Json(solver.spectrum(**dict(options)))

        return await call.run(work, answer)


@router.post("/spectrum", **operation(DrawReply, DrawRequestOptions, parts=("A", "data"), job=True))
async def drawn_spectrum(request: Request) -> Response:
    """The eigenvalues of one real sketch of your matrix, beside the theory. A solve with that seed uses that sketch."""
    return await Call(request).compute("spectrum")


@router.post("/spectrum/recurrence", **operation(solver.Recurrence, json=RecurrenceOptions))
async def recurrence(request: Request) -> Response:
    """The optimal method for any law on finitely many points."""
    call = Call(request)
    with call.service.work(call.owner) as work:
        upload = await call.upload(work)

        def answer() -> Response:
            options = RecurrenceOptions.parse(merge_options([*call.query, *_members(call, work, upload).items()]))
            large = len(options.eigenvalues) * options.steps > 10**7
            with work.claim.computing(2 * compute.BYTES_PER_REPLY_VALUE * options.steps, large=large):
                return Json(solver.recurrence(**dict(options)))

        return await call.run(work, answer)


@router.get("/plan", **operation(solver.Plan, PlanOptions))
async def plan(request: Request) -> Response:
    """What a solve of this shape would do here, and what it would cost."""
    call = Call(request)
    options = call.options(PlanOptions)
    await call.service.warm.wait()
    with call.service.work(call.owner) as work:
        work.context.limits = compute.limits(call.service, work)
        return await call.run(work, lambda: Json(solver.plan(context=work.context, **dict(options))))


def _members(call: Call, work: Work, upload: intake.Upload) -> dict[str, object]:
    content = upload.parts[0].content if upload.parts else memoryview(b"{}")
    call.service.settings.enforce("max_json_bytes", len(content), "The body is", "bytes")
    work.claim.reserve(24 * len(content))
    try:
        members = orjson.loads(bytes(content).removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError as error:
        raise DamagedFile("damaged_file", f"The body is not valid JSON: {error}.") from None
    if not isinstance(members, dict):
        raise InvalidInput(
            "invalid_option", 'The body must be a JSON object, such as {"eigenvalues": [1, 2], "steps": 2}.'
        )
    return members
