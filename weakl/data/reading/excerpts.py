"""Some rows of a source that have been opened already, such as one site's rows of a long file."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any


class Excerpt(str):
    """It goes wherever a path does, and is read as its files would be if they held these rows alone.

    As text it names those files. `files` holds the `Cells` of each.
    """

    files: Sequence[Any]

    @staticmethod
    def of(files: Sequence[Any]) -> Excerpt:
        excerpt = Excerpt(files[0].origin if files else "no file")
        excerpt.files = files
        return excerpt

    def opened(self) -> list[Any]:
        """Copies, because reading changes them."""
        return [
            dataclasses.replace(
                cells, frame=cells.frame.copy(deep=False), spelt=dict(cells.spelt), notes=list(cells.notes)
            )
            for cells in self.files
        ]
