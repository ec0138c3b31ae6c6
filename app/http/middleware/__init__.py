"""Pure ASGI middleware: it adds no task or copy to a request."""
