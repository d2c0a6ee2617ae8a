"""One pass over the saved snapshots for all who draw them, since reading them takes longer than drawing."""

from typing import Protocol

from tcell_fem.results.fields import Fields


class Watcher(Protocol):
    """Keeps the little that it needs of each of its `snapshots`, which come in order."""

    snapshots: list[int]

    def take(self, fields: Fields, snapshot: int) -> None: ...


def play(fields: Fields, *watchers: Watcher) -> None:
    for snapshot in sorted({snapshot for watcher in watchers for snapshot in watcher.snapshots}):
        held = fields.held(snapshot)
        for watcher in watchers:
            if snapshot in watcher.snapshots:
                watcher.take(held, snapshot)
