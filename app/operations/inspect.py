"""A look at a file before it is solved."""

from app import intake
from app.intake import Query, Upload
from app.operations.service import Service
from app.runtime.work import Work
from app.schemas.options import InspectOptions
from app.schemas.tables import Preview


def inspect(service: Service, work: Work, upload: Upload, query: Query) -> Preview:
    options, files = intake.read_request(upload, query, InspectOptions, service.settings)
    return intake.first_look(intake.uploaded(files), options.rows)
