"""Turn a path or a URL into a place."""

from ooc_storage.places.folder import Folder, is_url
from ooc_storage.places.place import Location, Place
from ooc_storage.places.traffic import Traffic


def locate(location: Location | Place, traffic: Traffic | None = None) -> Place:
    """A path or a URL. A place is returned as it is, and keeps its own traffic."""
    if isinstance(location, Place):
        return location
    if is_url(location):
        from ooc_storage.places.bucket.prefix import Prefix

        return Prefix.at(location, traffic or Traffic())
    return Folder(location, traffic)
