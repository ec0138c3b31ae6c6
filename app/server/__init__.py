"""The process: uvicorn, the ASGI application, its start and its drain."""
