"""The figures of a result as plain geometry, which the report's templates turn into SVG."""
