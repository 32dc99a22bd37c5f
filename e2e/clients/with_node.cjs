// Uses the bucket `data` through the AWS SDK for JavaScript, with its default settings. The argument is a large file.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { GetObjectCommand, S3, paginateListObjectsV2 } = require("@aws-sdk/client-s3");
const { Upload } = require("@aws-sdk/lib-storage");
const { getSignedUrl } = require("@aws-sdk/s3-request-presigner");

async function main(large) {
  const client = new S3();
  const at = (Key) => ({ Bucket: "data", Key });
  await new Upload({ client, params: { ...at("parts"), Body: fs.createReadStream(large) } }).done();
  await client.putObject({ ...at("stream"), Body: fs.createReadStream(large) });
  await client.copyObject({ ...at("a +b/한"), CopySource: "data/parts" });
  for (const key of ["parts", "stream", "a +b/한"]) {
    const { Body } = await client.getObject(at(key));
    assert.ok(fs.readFileSync(large).equals(await Body.transformToByteArray()), key);
  }

  await client.putObject({ ...at("small"), Body: "hello" });
  await assert.rejects(client.putObject({ ...at("small"), Body: "no", IfNoneMatch: "*" }), { name: "PreconditionFailed" });
  const response = await fetch(await getSignedUrl(client, new GetObjectCommand(at("small"))));
  assert.equal(await response.text(), "hello");

  const keys = [];
  for await (const page of paginateListObjectsV2({ client, pageSize: 3 }, { Bucket: "data" })) {
    keys.push(...page.Contents.map((entry) => entry.Key));
  }
  assert.deepEqual(keys, ["a +b/한", "parts", "small", "stream"]);
  await client.deleteObjects({ Bucket: "data", Delete: { Objects: keys.map((Key) => ({ Key })) } });
}

main(process.argv[2]);
