"""Uses a folder of a directory bucket through fsspec's WebHDFS. The argument is the folder's path.

It stores the local folder `tree`, reads it into `back`, and leaves only the files of `table/day=1`.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from os import environ
from pathlib import Path
from urllib.parse import urlsplit

import fsspec
from fsspec.implementations.webhdfs import WebHDFS

root: str = sys.argv[1]
url = urlsplit(environ["WEBHDFS_URL"])


def connect(**identity: str) -> WebHDFS:
    return fsspec.filesystem(
        "webhdfs",
        host=url.hostname,
        port=url.port,
        use_https=url.scheme == "https",
        session_verify=environ["CA"],
        **identity,
    )


@contextmanager
def raises(kind: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kind:
        return
    raise AssertionError(f"the call did not raise {kind.__name__}")


fs = connect(token=environ["WEBHDFS_TOKEN"])

fs.makedirs(f"{root}/hollow")
assert fs.isdir(f"{root}/hollow") and fs.ls(f"{root}/hollow") == []
with raises(FileNotFoundError):
    fs.info(f"{root}/absent")
with raises(PermissionError):
    connect(user="admin").ls(root)

# fsspec writes a file by creating it empty, and then appending each block.
fs.put("tree", f"{root}/tree", recursive=True)
fs.mv(f"{root}/tree", f"{root}/moved")
assert fs.ls(root) == [f"{root}/hollow", f"{root}/moved"]
fs.get(f"{root}/moved", "back", recursive=True)
large = Path("tree/large").read_bytes()
assert fs.cat_file(f"{root}/moved/large", start=len(large) - 10) == large[-10:]
summary = fs.content_summary(f"{root}/moved")
size = sum(file.stat().st_size for file in Path("tree").rglob("*") if file.is_file())
assert (summary["fileCount"], summary["directoryCount"], summary["length"]) == (3, 2, size), summary

fs.pipe_file(f"{root}/staging/part-0", b"replaced")
with fs.open(f"{root}/staging/part-0", "wb", block_size=4) as file:
    file.write(b"one\n")
    file.write(b"two\n")
fs.copy(f"{root}/staging/part-0", f"{root}/staging/part-1")
fs.mkdir(f"{root}/table")
fs.mv(f"{root}/staging", f"{root}/table/day=1")
assert list(fs.cat(f"{root}/table/*/part-*").values()) == [b"one\ntwo\n"] * 2

with raises(RuntimeError):
    fs.rm(f"{root}/moved")
fs.rm(f"{root}/moved", recursive=True)
fs.rm(f"{root}/hollow")
assert fs.ls(root) == [f"{root}/table"]
