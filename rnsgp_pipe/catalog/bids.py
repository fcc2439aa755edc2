"""A BIDS study as a source: which of its files are recordings, whose they are, and what is known of each."""

import re
from collections.abc import Iterable
from typing import Any

from rnsgp_pipe.catalog.document import MAX_BYTES, plain_value
from rnsgp_pipe.catalog.names import note
from rnsgp_pipe.catalog.search import FoundFile
from rnsgp_pipe.catalog.small_files import read_text
from rnsgp_pipe.catalog.specs import Metadata
from rnsgp_pipe.catalog.subjects import subject_table
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.formats.bids_sidecars import entities_of, exists, folders_above, read_rows

# The entities of a file's name that are spelt out in the metadata. The others keep their BIDS key.
_METADATA_KEYS = {"ses": "session", "acq": "acquisition"}


def with_bids_fields(files: Iterable[FoundFile], notes: list[str]) -> list[FoundFile]:
    """The files, with a subject, a name and metadata for those of a BIDS study.

    The metadata comes from participants.tsv, the subject's table of sessions, and the entities
    (the `key-value` pairs) of the file's name. A later one of these overrides an earlier one.
    """
    participants_by_url: dict[str, dict[str, Metadata] | None] = {}
    unlisted = []
    described = []
    for file in files:
        entities = entities_of(file.location.name)
        if not entities:
            described.append(file)
            continue
        subject = f"sub-{entities.pop('sub')}"
        folders = folders_above(file.location)

        table = folders[-1].child("participants.tsv")
        if table.url not in participants_by_url:
            participants_by_url[table.url] = _participants(table, notes)
        participants = participants_by_url[table.url]
        if participants is not None and subject not in participants:
            unlisted.append(subject)

        fields = dict((participants or {}).get(subject, {}))
        if "ses" in entities and len(folders) > 1:
            sessions_table = folders[-2].child(f"{subject}_sessions.tsv")
            fields |= _session_metadata(sessions_table, f"ses-{entities['ses']}")
        fields |= {_METADATA_KEYS.get(key, key): value for key, value in entities.items()}

        name = "_".join(f"{key}-{value}" for key, value in entities.items()) or "motion"
        fields |= {"subject": subject, "recording": name}
        described.append(file._replace(fields=fields))
    notes += note("not listed in participants.tsv", unlisted)
    return described


def _participants(table: Location, notes: list[str]) -> dict[str, Metadata] | None:
    """The metadata in participants.tsv by `sub-` label, or None if the study gives none."""
    if not exists(table):
        return None
    # The table may list the participants and say nothing of them.
    has_several_columns = re.search(r"[\t,;|]", read_text(table, MAX_BYTES, []))
    if not has_several_columns:
        return None
    listed = subject_table(table, notes)
    return {f"sub-{name.removeprefix('sub-')}": metadata for name, metadata in listed.items()}


def _session_metadata(table: Location, session: str) -> dict[str, Any]:
    """The filled cells of one session's row in a subject's table of sessions, if there is such a row."""
    if not exists(table):
        return {}
    for row in read_rows(table, ("session_id",)):
        if row.pop("session_id") == session:
            return {key: plain_value(cell) for key, cell in row.items() if key and cell}
    return {}
