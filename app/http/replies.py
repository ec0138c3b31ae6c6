"""A finished computation as a response, in the form that the client asked for."""

from starlette.responses import Response

from app.schemas.encoding import as_npy, encode
from app.schemas.replies import DrawReply, SolveReply

JSON = "application/json"
NPY = "application/x-npy"
NPZ = "application/x-npz"
EVENT_STREAM = "text/event-stream"
STATUS_HEADER = "Sketchls-Status"


class Json(Response):
    media_type = "application/json"

    def render(self, content: object) -> bytes:
        return content if isinstance(content, bytes) else encode(content)


def wants_npy(accept: str, otherwise: bool = False) -> bool:
    """Whether an Accept header ranks npy above JSON. `otherwise` decides if it names neither."""
    weights = {}
    for entry in accept.lower().replace(" ", "").split(","):
        kind, _, weight = entry.partition(";q=")
        try:
            weights[kind.partition(";")[0]] = float(weight or 1)
        except ValueError:
            continue
    if NPY not in weights and JSON not in weights:
        return otherwise
    return weights.get(NPY, 0) > 0 and weights[NPY] >= weights.get(JSON, 0)


def respond(reply: SolveReply | DrawReply, accept: str, seconds: dict[str, float]) -> Response:
    if isinstance(reply, DrawReply):
        return Response(encode(reply), media_type=JSON)
    timing = ", ".join(
        f"{phase};dur={1000 * spent:.2f}"
        for phase, spent in (seconds | reply.diagnostics.seconds).items()
        if phase != "total"
    )
    headers = {STATUS_HEADER: reply.status, "Server-Timing": timing}
    if wants_npy(accept):
        return Response(as_npy(reply), headers=headers, media_type=NPY)
    return Response(encode(reply), headers=headers, media_type=JSON)
