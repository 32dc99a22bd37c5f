"""Plays a team that leaves MinIO. It `settles` there, `works` on during the import, and `arrives` in the new store."""

import json
import subprocess
import sys
from collections.abc import Callable
from os import environ, urandom
from pathlib import Path
from typing import Any

import boto3
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import ClientError

MIB = 1 << 20
ODD_KEYS = ["a+b", "a b", "%41", "folder/", "control\x01\r", "한 & <x>"]
# Each is a key, the sizes of its parts by their numbers, and its encryption.
MULTIPART: list[tuple[str, dict[int, int], str | None]] = [
    ("parts/uneven", {1: 5 * MIB, 2: 6 * MIB, 3: 100}, None),
    ("parts/gaps", {2: 5 * MIB, 5: 6 * MIB, 9: 100}, None),
    ("parts/one", {1: 10}, None),
    ("parts/empty-last", {1: 5 * MIB, 2: 0}, None),
    ("encrypted/parts", {1: 5 * MIB, 2: 100}, "aws:kms"),
]


def client(endpoint: str, access_key: str, secret_key: str) -> Any:
    return boto3.client("s3", endpoint_url=endpoint, aws_access_key_id=access_key, aws_secret_access_key=secret_key)


old = client(environ["MINIO_URL"], environ["AWS_ACCESS_KEY_ID"], environ["AWS_SECRET_ACCESS_KEY"])
new = client(environ["AWS_ENDPOINT_URL"], environ["OZONE_ACCESS_KEY_ID"], environ["OZONE_SECRET_ACCESS_KEY"])


def mc(command: str) -> None:
    subprocess.run(["mc", *command.split()], check=True)


def policy(*statements: dict[str, Any]) -> str:
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def statement(effect: str, action: str, resource: str, **fields: Any) -> dict[str, Any]:
    return {"Effect": effect, "Action": [f"s3:{action}"], "Resource": [f"arn:aws:s3:::{resource}"], **fields}


def settle_users() -> None:
    mc(f"alias set team {environ['MINIO_URL']} {environ['AWS_ACCESS_KEY_ID']} {environ['AWS_SECRET_ACCESS_KEY']}")
    own_folder = {"StringLike": {"s3:prefix": ["${aws:username}/*"]}}
    for name, text in [
        ("home", policy(statement("Allow", "*", "photos/${aws:username}/*"))),
        ("browse", policy(statement("Allow", "ListBucket", "photos", Condition=own_folder))),
    ]:
        Path("policy.json").write_text(text)
        mc(f"admin policy create team {name} policy.json")
    for user in ["alice", "bob", "nobody", "gone"]:
        mc(f"admin user add team {user} {user}-secret")
    mc("admin policy attach team home browse --user alice")
    mc("admin policy attach team readwrite --user gone")
    mc("admin user disable team gone")
    mc("admin group add team readers bob")
    mc("admin policy attach team readonly --group readers")


def settles() -> None:
    settle_users()
    old.create_bucket(Bucket="photos")
    for key in [*ODD_KEYS, "alice/cat.jpg", "public/logo.png", "replaced", "deleted"]:
        old.put_object(Bucket="photos", Key=key, Body=b"" if key.endswith("/") else urandom(100))
    headers = {"CacheControl": "max-age=60", "ContentType": "text/plain", "StorageClass": "REDUCED_REDUNDANCY"}
    old.put_object(Bucket="photos", Key="rich", Body=b"text", Metadata={"note": "a  b"}, Tagging="a=b%20c", **headers)
    for key, encryption in [("encrypted/kms", "aws:kms"), ("encrypted/aes", "AES256")]:
        old.put_object(Bucket="photos", Key=key, Body=urandom(100), ServerSideEncryption=encryption)
    for key, sizes, encryption in MULTIPART:
        place = {"Bucket": "photos", "Key": key}
        options = {"ServerSideEncryption": encryption} if encryption else {}
        place["UploadId"] = old.create_multipart_upload(**place, **options)["UploadId"]
        etags = {
            number: old.upload_part(**place, PartNumber=number, Body=urandom(size)) for number, size in sizes.items()
        }
        parts = [{"PartNumber": number, "ETag": answer["ETag"]} for number, answer in etags.items()]
        old.complete_multipart_upload(**place, MultipartUpload={"Parts": parts})
    # These fill more than one page of a listing.
    Path("many").mkdir()
    for number in range(1010):
        Path(f"many/{number}").write_text(str(number))
    mc("mirror --quiet many team/photos/many")
    mc("anonymous set download team/photos/public/")
    mc("tag set team/photos team=art")
    # Only MinIO has this kind of rule.
    mc("ilm rule add --prefix tmp/ --expire-all-object-versions --expire-days 1 team/photos")

    mc("mb --with-lock team/ledger")
    mc("retention set --default governance 1d team/ledger")
    mc("ilm rule add --expire-days 30 team/ledger")
    mc("encrypt set sse-s3 team/ledger")
    for text in [b"first", b"second"]:
        old.put_object(Bucket="ledger", Key="entry", Body=text)
    old.put_object(Bucket="ledger", Key="a +b", Body=b"held", ObjectLockLegalHoldStatus="ON")
    old.delete_object(Bucket="ledger", Key="a +b")
    old.put_object(Bucket="ledger", Key="a +b", Body=b"again", Tagging="a=b")

    # The new store has no LDAP, so it refuses this Deny. The Allow must then not open the bucket.
    old.create_bucket(Bucket="guarded")
    old.put_object(Bucket="guarded", Key="secret", Body=b"secret")
    deny = statement("Deny", "GetObject", "guarded/secret", Principal="*", Condition={"Null": {"ldap:user": ["true"]}})
    allow = statement("Allow", "GetObject", "guarded/*", Principal="*")
    old.put_bucket_policy(Bucket="guarded", Policy=policy(allow, deny))


def works() -> None:
    for key in ["replaced", "added"]:
        old.put_object(Bucket="photos", Key=key, Body=urandom(100))
    old.put_object_tagging(Bucket="photos", Key="parts/uneven", Tagging={"TagSet": [{"Key": "a", "Value": "new"}]})
    old.delete_object(Bucket="photos", Key="deleted")
    old.put_object_legal_hold(Bucket="ledger", Key="entry", LegalHold={"Status": "ON"})
    old.put_object(Bucket="ledger", Key="entry", Body=b"third")
    old.delete_object(Bucket="ledger", Key="a +b")


def listing(s3: Any) -> dict[str, str]:
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket="photos")
    return {entry["Key"]: entry["ETag"] for page in pages for entry in page["Contents"]}


def described(s3: Any, key: str) -> list[Any]:
    found = s3.get_object(Bucket="photos", Key=key)
    headers = [found.get(name) for name in ["CacheControl", "ContentType", "Metadata", "StorageClass"]]
    return [found["Body"].read(), headers, s3.get_object_tagging(Bucket="photos", Key=key)["TagSet"]]


def history(s3: Any) -> list[Any]:
    """Returns each version of the bucket `ledger` with its lock and its tags, and then its delete markers."""
    listed = s3.list_object_versions(Bucket="ledger")
    entries = []
    for version in listed["Versions"]:
        place = {"Bucket": "ledger", "Key": version["Key"], "VersionId": version["VersionId"]}
        found = s3.get_object(**place)
        fields = [found.get(name) for name in ["ObjectLockMode", "ObjectLockRetainUntilDate", "ServerSideEncryption"]]
        is_held = found.get("ObjectLockLegalHoldStatus") == "ON"
        entries.append(
            [version["Key"], found["Body"].read(), fields, is_held, s3.get_object_tagging(**place)["TagSet"]]
        )
    return entries + [[marker["Key"], marker["IsLatest"]] for marker in listed["DeleteMarkers"]]


def is_allowed(operation: Callable[..., Any], **parameters: Any) -> bool:
    try:
        operation(**parameters)
    except ClientError as error:
        assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 403, error
        return False
    return True


def rights(endpoint: str) -> dict[str, list[str]]:
    """Returns what each caller may do in a store."""
    callers = {user: client(endpoint, user, f"{user}-secret") for user in ["alice", "bob", "nobody", "gone"]}
    # MinIO cannot read an unsigned upload that has a checksum in its trailer.
    unsigned = Config(signature_version=UNSIGNED, request_checksum_calculation="when_required")
    callers["anonymous"] = boto3.client("s3", endpoint_url=endpoint, config=unsigned)
    attempts: dict[str, tuple[str, dict[str, str]]] = {
        "read alice's": ("get_object", {"Bucket": "photos", "Key": "alice/cat.jpg"}),
        "write alice's": ("put_object", {"Bucket": "photos", "Key": "alice/new"}),
        "list alice's": ("list_objects_v2", {"Bucket": "photos", "Prefix": "alice/"}),
        "write bob's": ("put_object", {"Bucket": "photos", "Key": "bob/new"}),
        "list all": ("list_objects_v2", {"Bucket": "photos"}),
        "read guarded": ("get_object", {"Bucket": "guarded", "Key": "secret"}),
        "make a bucket": ("create_bucket", {"Bucket": "fresh"}),
    }
    assert is_allowed(callers["anonymous"].get_object, Bucket="photos", Key="public/logo.png")
    return {
        name: [what for what, (operation, given) in attempts.items() if is_allowed(getattr(s3, operation), **given)]
        for name, s3 in callers.items()
    }


def arrives() -> None:
    before, after = listing(old), listing(new)
    assert after.keys() - before.keys() == {"deleted"}
    assert {key for key in before if before[key] != after[key]} == {"encrypted/kms", "encrypted/parts"}
    for key in before:
        assert key.startswith("many/") or described(old, key) == described(new, key), key
    assert len(history(old)) == 7 and history(old) == history(new), history(new)
    locks = [s3.get_object_lock_configuration(Bucket="ledger")["ObjectLockConfiguration"] for s3 in [old, new]]
    assert locks[0] == locks[1], locks
    assert [rule["Expiration"] for rule in new.get_bucket_lifecycle_configuration(Bucket="ledger")["Rules"]] == [
        {"Days": 30}
    ]
    assert new.get_bucket_tagging(Bucket="photos")["TagSet"] == [{"Key": "team", "Value": "art"}]

    wanted = {
        "alice": ["read alice's", "write alice's", "list alice's"],
        "bob": ["read alice's", "read guarded"],
        "nobody": [],
        "gone": [],
        "anonymous": [],
    }
    for endpoint in [environ["MINIO_URL"], environ["AWS_ENDPOINT_URL"]]:
        assert (found := rights(endpoint)) == wanted, (endpoint, found)

    losses = [json.loads(line) for line in Path("not-carried.jsonl").read_text().splitlines()]
    kinds = {
        name: {loss["kind"] for loss in losses if loss["bucket"] == name} for name in ["photos", "ledger", "guarded"]
    }
    assert kinds == {
        "photos": {"encryption", "etag", "lifecycle"},
        # The rules of a bucket with a lock are held back until the run with --recheck.
        "ledger": {"lifecycle"},
        "guarded": {"policy", "closed"},
    }, losses
    last_run = json.loads(Path("last-run.json").read_text())
    assert [bucket["copied"] + bucket["updated"] + bucket["kept"] for bucket in last_run["buckets"]] == [0, 0, 0]
    assert "deleted" in [entry["kind"] for entry in last_run["not_carried"]]


{"settles": settles, "works": works, "arrives": arrives}[sys.argv[1]]()
