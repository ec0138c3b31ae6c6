"""All that knows HTTP: routes, middleware, replies, statuses, OpenAPI and the page."""
