"""Which of an open run's states stay on disk, so that its last calls can be undone.

The state after a commit is the newest checkpoint up to it, and then the blocks of each call since. A small state has a
checkpoint for every call. A large one has few, since a call's blocks are far smaller than what they change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from driftline.engine.log import names

UNDOABLE_CALLS = 10


@dataclass(frozen=True)
class Point:
    """Where a call began. The provisional parts that it replaced are kept out of sight, as (table, name)."""

    commit: int
    provisional: Sequence[Sequence[str]]


@dataclass(frozen=True)
class States:
    """Files are known by the number of the commit that wrote them. All lists are in order."""

    checkpoints: list[int] = field(default_factory=list)
    blocks: list[int] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)

    @classmethod
    def of(cls, manifest: Mapping[str, Any]) -> Self:
        if (stored := manifest.get("states")) is None:
            return cls([manifest["commits"]] if manifest.get("checkpoint") else [])
        return cls(stored["checkpoints"], stored["blocks"], [Point(**each) for each in stored["points"]])

    def stored(self) -> dict[str, Any]:
        newest = names.checkpoint(self.checkpoints[-1]) if self.checkpoints else None
        return {"checkpoint": newest, "states": asdict(self)}

    @property
    def to_redo(self) -> list[int]:
        """The blocks that lead from the newest checkpoint to the present."""
        return [commit for commit in self.blocks if commit > self.checkpoints[-1]]

    @property
    def files(self) -> set[str]:
        points = (names.undo_point(point.commit) for point in self.points)
        return {*map(names.checkpoint, self.checkpoints), *map(names.blocks, self.blocks), *points}

    def after(self, commit: int, has_checkpoint: bool, has_blocks: bool, point: Point | None) -> Self:
        points = [*self.points, point][-UNDOABLE_CALLS:] if point else self.points
        written = [*self.checkpoints, commit] if has_checkpoint else self.checkpoints
        blocks = [*self.blocks, commit] if has_blocks else self.blocks
        if not written:
            return self
        needed = {max(each for each in written if each <= at) for at in (*(each.commit for each in points), commit)}
        kept: list[int] = []
        for each in sorted(needed):
            # One that blocks lead to stays only if it is the newest, or is to become the oldest.
            is_spare = bool(kept) and each in blocks and each != written[-1]
            if not is_spare or sum(kept[-1] < call <= each for call in blocks) >= UNDOABLE_CALLS:
                kept.append(each)
        return replace(self, checkpoints=kept, blocks=[each for each in blocks if each > kept[0]], points=points)

    def at(self, commit: int) -> Self:
        return replace(
            self,
            checkpoints=[each for each in self.checkpoints if each <= commit],
            blocks=[each for each in self.blocks if each <= commit],
            points=[point for point in self.points if point.commit < commit],
        )
