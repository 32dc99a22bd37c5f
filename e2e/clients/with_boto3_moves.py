"""Renames and appends through boto3, with its default settings. The arguments are a bucket and a large file."""

import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import boto3
from botocore.exceptions import ClientError

s3 = boto3.client("s3")
bucket: str = sys.argv[1]
large: bytes = Path(sys.argv[2]).read_bytes()


@contextmanager
def refused(code: str) -> Iterator[None]:
    try:
        yield
    except ClientError as error:
        assert error.response["Error"]["Code"] == code, error.response
    else:
        raise AssertionError(f"the call did not fail with {code}")


def read(key: str) -> bytes:
    return s3.get_object(Bucket=bucket, Key=key)["Body"].read()


def keys() -> list[str]:
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def append(key: str, offset: int, body: bytes) -> int:
    return s3.put_object(Bucket=bucket, Key=key, WriteOffsetBytes=offset, Body=body)["Size"]


s3.put_object(Bucket=bucket, Key="logs/today", Body=b"one\n", Metadata={"mood": "calm"})
assert append("logs/today", 4, b"two\n") == 8
assert append("logs/today", 8, large) == 8 + len(large)
with refused("InvalidWriteOffset"):
    append("logs/today", 8, b"late\n")
log = b"one\ntwo\n" + large
assert read("logs/today") == log
assert s3.get_object(Bucket=bucket, Key="logs/today", Range="bytes=2-9")["Body"].read() == log[2:10]

# boto3 sends the source as it is given, so the caller must encode it.
etag: str = s3.head_object(Bucket=bucket, Key="logs/today")["ETag"]
s3.rename_object(Bucket=bucket, Key="a +b/한 %41", RenameSource="logs/today")
s3.rename_object(Bucket=bucket, Key="old/log", RenameSource=quote(f"/{bucket}/a +b/한 %41"), SourceIfMatch=etag)
assert keys() == ["old/log"]
renamed = s3.head_object(Bucket=bucket, Key="old/log")
assert (renamed["ETag"], renamed["Metadata"]) == (etag, {"mood": "calm"})
assert append("old/log", len(log), b"end\n") == len(log) + 4
assert read("old/log") == log + b"end\n"

s3.put_object(Bucket=bucket, Key="new", Body=b"new")
with refused("PreconditionFailed"):
    s3.rename_object(Bucket=bucket, Key="old/log", RenameSource="new", DestinationIfNoneMatch="*")
with refused("PreconditionFailed"):
    s3.rename_object(Bucket=bucket, Key="old/log", RenameSource="new", SourceIfMatch=etag)
assert keys() == ["new", "old/log"]

# The repeat succeeds although its source is gone, because it has the same token. Another call does not.
token = str(uuid.uuid4())
for _ in range(2):
    s3.rename_object(Bucket=bucket, Key="old/log", RenameSource="new", ClientToken=token)
with refused("NoSuchKey"):
    s3.rename_object(Bucket=bucket, Key="old/log", RenameSource="new")
assert (keys(), read("old/log")) == (["old/log"], b"new")

s3.delete_object(Bucket=bucket, Key="old/log")
