"""Atomic replacement of a group: a crash leaves either the old content or the new.

On a disk, a new group is drafted in a subfolder and synced, and renaming that subfolder commits it. A bucket
has no renaming, so there the draft's own metadata commits it. Either way the entries then move up, the root's
metadata last. Readers look in the committed draft first, and the next writer finishes the move.
"""

from typing import TYPE_CHECKING, cast

from ooc_storage.arrays.layout import METADATA
from ooc_storage.places.folder import Folder
from ooc_storage.places.place import Place

if TYPE_CHECKING:
    from ooc_storage.places.bucket.prefix import Prefix

DRAFT = ".draft"
_COMMITTED = ".committed"


def commit(place: Place) -> None:
    """Make the draft, which is whole and durable, the content."""
    if isinstance(place, Folder):
        place.rename(DRAFT, _COMMITTED)
    recover(place)


def recover(place: Place) -> None:
    """Finish moving a committed draft into place, and drop any other."""
    if isinstance(place, Folder):
        _move_up(place)
    else:
        _copy_up(cast("Prefix", place))
    place.remove(DRAFT)


def home(place: Place, name: str) -> Place:
    """The place that holds an entry: the committed draft until the entry has moved up, then the group."""
    if place.is_remote:
        return place / DRAFT if place.version(f"{DRAFT}/{METADATA}") else place
    return place / _COMMITTED if place.exists(f"{_COMMITTED}/{name.partition('/')[0]}") else place


def _move_up(folder: Folder) -> None:
    committed = folder / _COMMITTED
    if committed.exists(METADATA):
        folder.remove(METADATA)  # so that no other reader of Zarr meets a mixture
        folder.sync()
        for name in committed.names():
            if name != METADATA:
                folder.remove(name)
                folder.rename(f"{_COMMITTED}/{name}", name)
        folder.sync()
        folder.rename(f"{_COMMITTED}/{METADATA}", METADATA)
        folder.sync()
    folder.remove(_COMMITTED)


def _copy_up(prefix: "Prefix") -> None:
    draft = prefix / DRAFT
    if draft.version(METADATA):
        prefix.remove_files([METADATA])
        for name in set(draft.names()) - {METADATA}:
            prefix.remove(name)
        draft.copy([name for name, _ in draft.files() if name != METADATA], prefix)
        draft.copy([METADATA], prefix)
        draft.remove_files([METADATA])  # first, since it says that the draft is whole
