"""Reading the ledger from the database in chunks, with prefetching."""

from itertools import pairwise

import pytest

from daemon.database.base import DatabaseError
from daemon.ledger.archive.reader import CHUNK_S, read_ahead


@pytest.mark.parametrize(
    "edges", [[7], [7, 8], [7, 7 + CHUNK_S], [7, 7 + CHUNK_S, 7 + 2 * CHUNK_S, 9 + 2 * CHUNK_S]]
)
def test_reading_ahead_gives_each_chunk_once_and_in_order(edges):
    assert list(read_ahead(lambda *span: span, edges[0], edges[-1])) == list(pairwise(edges))


def test_a_chunk_that_cannot_be_read_is_an_error_and_not_a_gap():
    def read(first, _):
        if first == CHUNK_S:
            raise DatabaseError("down")

    with pytest.raises(DatabaseError, match="down"):
        list(read_ahead(read, 0, 3 * CHUNK_S))
