"""A saved model's files as plain values, which is what a pickle holds."""

from dask_crossed.errors import warn
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import InFolder, InProcess, is_portable
from dask_crossed.store import folders, manifests
from dask_crossed.store.folders import Contents, Saved
from dask_crossed.store.shards import ShardFiles
from dask_crossed.store.targets import InMemory, Target

# The bytes of each file, by its path within a model's folder.
PackedFiles = dict[str, bytes]

# Not a random name: Dask tells inputs apart by their pickles, so equal models must give equal ones.
_SUBFOLDER = "levels-" + "0" * 32


def pack(contents: Contents) -> tuple[object, ...]:
    """The arguments of `unpack`: the files, or else where a model too large for that is saved."""
    model, levels, formats = contents
    place = levels.place
    if isinstance(place, InFolder) and not levels.local and not is_portable(place.n_bytes):
        warn(
            "This model's level tables are too large to pickle, so the pickle only refers to "
            f"{place.path}. It opens as long as this model stays there."
        )
        return {}, (place.fs, place.path)
    root = InMemory({})
    files = ShardFiles(root / _SUBFOLDER, levels.types, formats)
    shard = files.write(0, place.gathered(), compress=False)
    (root / manifests.NAME).write(manifests.encoded(model, files, [shard]))
    return (root.files,)


def unpack(files: PackedFiles, address: folders.Address | None) -> Saved:
    """What was packed. The tables are read at once, so that the bytes can go."""
    if address:
        return folders.reopen(Target(*address))
    root = InMemory(files)
    manifest = manifests.verified(root)
    shard_files = manifests.files_of(root, manifest)
    (entries,) = manifest["shards"]
    place = InProcess(shard_files.read(entries, manifest["origin"]))
    return Saved(manifest, Levels(tuple(shard_files.types), shard_files.widths, place))
