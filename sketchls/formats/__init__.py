"""One decoder for each format, chosen from a file's bytes.

A format is a module with a `FORMAT`, listed in `detection`. A new one's public name also goes in
`unsupported.SUPPORTED`, and in the descriptions in `PartReport` and `app/http/openapi.py`. The mutation tests need a
sample of it.
"""
