"""Uses the bucket `data` through boto3, with its default settings. The argument is a file of more than 8 MiB."""

import io
import ssl
import sys
import urllib.request
from os import environ
from pathlib import Path

import boto3
from botocore.exceptions import ClientError

s3, large = boto3.client("s3"), Path(sys.argv[1])

s3.upload_file(str(large), "data", "large")
s3.copy({"Bucket": "data", "Key": "large"}, "data", "a +b/한")
copied = io.BytesIO()
s3.download_fileobj("data", "a +b/한", copied)
assert copied.getvalue() == large.read_bytes()

s3.put_object(Bucket="data", Key="small", Body=b"hello", Metadata={"mood": "calm"})
small = s3.get_object(Bucket="data", Key="small", Range="bytes=1-3")
assert (small["Body"].read(), small["Metadata"]) == (b"ell", {"mood": "calm"})
try:
    s3.put_object(Bucket="data", Key="small", Body=b"again", IfNoneMatch="*")
    raise AssertionError("a conditional write replaced an object")
except ClientError as error:
    assert error.response["Error"]["Code"] == "PreconditionFailed"

url = s3.generate_presigned_url("get_object", Params={"Bucket": "data", "Key": "small"})
trust = ssl.create_default_context(cafile=environ["AWS_CA_BUNDLE"])
assert urllib.request.urlopen(url, context=trust).read() == b"hello"

pages = s3.get_paginator("list_objects_v2").paginate(Bucket="data", PaginationConfig={"PageSize": 2})
keys = [entry["Key"] for page in pages for entry in page["Contents"]]
assert keys == ["a +b/한", "large", "small"], keys
s3.delete_objects(Bucket="data", Delete={"Objects": [{"Key": key} for key in keys]})
