"""From files to one tape of signed trades and quotes. Only this folder needs the extra `data`."""

try:
    import charset_normalizer  # noqa: F401
    import polars  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"Reading trades needs {error.name or 'polars'}, from the extra `data`. In the "
        'nash-trading folder, run: pip install ".[data]"'
    ) from error
