"""Local files under a scheme, and so by the route that remote ones take.

Like Beam's S3, it can do nothing without the pipeline's options, and it raises errors of its own. It refuses
to open a file with "unreadable" in its name, or to give one with "unwritable" in it its name.
"""

import os
from pathlib import Path

from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem

_SCHEME = "mounted://"


def flag(root):
    """Beam's flag that mounts the folder `root`."""
    return f"--hdfs_host={root}"


def import_in_child_processes(folder, monkeypatch):
    (folder / "sitecustomize.py").write_text(f"import {__name__}\n")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(folder), str(Path(__file__).parents[2])]))


class ClientError(Exception):
    pass


class MountedFileSystem(LocalFileSystem):
    def __init__(self, pipeline_options):
        super().__init__(pipeline_options)
        self._root = pipeline_options and pipeline_options.get_all_options()["hdfs_host"]

    @classmethod
    def scheme(cls):
        return "mounted"

    def _local(self, url, refused=None):
        if not self._root:
            raise ClientError("No endpoint was given")
        if refused and refused in url:
            raise ClientError("403 Forbidden")
        return Path(self._root, url.removeprefix(_SCHEME))

    def split(self, url):
        folder, name = os.path.split(url.removeprefix(_SCHEME))
        return _SCHEME + folder, name

    def _url_dirname(self, url):
        return self.split(url)[0]

    def has_dirs(self):
        return False

    def exists(self, url):
        return self._local(url).is_file()

    def metadata(self, url):
        return FileMetadata(url, self._local(url).stat().st_size)

    def _list(self, prefix):
        files = [file for file in self._local(self._url_dirname(prefix)).rglob("*") if file.is_file()]
        return [self.metadata(f"{_SCHEME}{file.relative_to(self._root)}") for file in files]

    def open(self, url, *args, **options):
        return super().open(str(self._local(url, "unreadable")), *args, **options)

    def create(self, url, *args, **options):
        return super().create(str(self._local(url)), *args, **options)

    def rename(self, sources, targets):
        for source, target in zip(sources, targets, strict=True):
            self._local(source).replace(self._local(target, "unwritable"))

    def delete(self, urls):
        for url in urls:
            self._local(url).unlink()
