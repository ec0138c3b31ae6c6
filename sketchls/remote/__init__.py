"""The same calls, on a running service."""

from sketchls.remote.client import Client
from sketchls.remote.handles import RemoteJob, RemoteMatrix

__all__ = ["Client", "RemoteJob", "RemoteMatrix"]
