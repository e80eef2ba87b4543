"""A ``sql:`` query in place of a file. ``rows`` reads its result as a table; ``files`` runs it in
DuckDB, and ``database`` through SQLAlchemy."""
