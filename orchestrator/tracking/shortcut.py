"""A version's place, read straight from a home's database, as importing MLflow takes seconds."""

import sqlite3
from contextlib import closing
from pathlib import Path

from orchestrator.tracking.trust import AUDIT_TAG

_QUERY = """
SELECT v.version, coalesce(v.storage_location, v.source),
    (SELECT value FROM model_version_tags t
        WHERE t.name = v.name AND t.version = v.version AND t.key = :audit),
    v.description, v.run_id
FROM model_versions v
WHERE v.name = :name AND v.current_stage != 'Deleted_Internal' AND v.version = coalesce(
    :version,
    (SELECT version FROM registered_model_aliases a WHERE a.name = v.name AND a.alias = :alias)
)
"""


def look_up(
    database: Path, name: str, alias: str | None, version: str | None
) -> tuple[int, str, str | None, str | None, str] | None:
    """Its number, files' location, audit, verdict and run. None leaves a doubt to MLflow."""
    number = int(version) if version and version.isdigit() else None
    values = {"name": name, "alias": alias, "version": number, "audit": AUDIT_TAG}
    try:
        with closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
            rows = connection.execute(_QUERY, values).fetchall()
    except (sqlite3.Error, UnicodeError):
        return None
    return rows[0] if len(rows) == 1 else None
