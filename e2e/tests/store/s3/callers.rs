//! Every operation against every kind of caller.

use std::collections::HashMap;

use http::Method;
use ozone_e2e::s3::{Form, Request, Response};
use ozone_e2e::{LocalCluster, S3Client, until};
use ozone_s3g::Operation;
use serde_json::{Value, json};

use super::bucket_encryption::{by_default, configuration};
use super::decisions::{document, give_policy};
use super::fixture::{Bucket, etag, ok, unique_name};
use super::versions::TAGS;

const GET: Method = Method::GET;
const PUT: Method = Method::PUT;
const POST: Method = Method::POST;
const DELETE: Method = Method::DELETE;
const CORS: &str = "<CORSConfiguration><CORSRule><AllowedMethod>GET</AllowedMethod><AllowedOrigin>*</AllowedOrigin>\
                    </CORSRule></CORSConfiguration>";
const OWNERSHIP: &str =
    "<OwnershipControls><Rule><ObjectOwnership>ObjectWriter</ObjectOwnership></Rule></OwnershipControls>";
const BLOCK: &str =
    "<PublicAccessBlockConfiguration><BlockPublicPolicy>true</BlockPublicPolicy></PublicAccessBlockConfiguration>";
const VERSIONING: &str = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
const LOCK: &str = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>";
const RULES: &str = "<LifecycleConfiguration><Rule><Status>Disabled</Status><Expiration><Days>1</Days></Expiration>\
                     </Rule></LifecycleConfiguration>";
const RETENTION: &str =
    "<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>2140-01-01T00:00:00Z</RetainUntilDate></Retention>";
const HOLD: &str = "<LegalHold><Status>OFF</Status></LegalHold>";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Owner,
    Admin,
    Reader,
    Writer,
    Stranger,
    Anonymous,
    /// A user whose own policy allows `s3:Get*` and `s3:List*` in the bucket.
    WithPolicy,
    /// Temporary keys of the owner, whose policy allows `s3:GetObject` and `s3:PutObject` in the bucket.
    Temporary,
    /// The bucket's policy allows this user just the row's actions.
    JustTheActions,
    /// The bucket's policy allows this user all but the row's actions.
    AllOtherActions,
    /// These three had all of the owner's rights.
    Expired,
    Revoked,
    RevokedTemporary,
}

impl Kind {
    /// The letter that stands for this kind in a row.
    fn letter(self) -> char {
        match self {
            Self::Owner | Self::Admin | Self::JustTheActions => 'o',
            Self::Reader => 'r',
            Self::Writer => 'w',
            Self::Stranger | Self::AllOtherActions => 's',
            Self::Anonymous => 'a',
            Self::WithPolicy => 'p',
            Self::Temporary => 't',
            Self::Expired | Self::Revoked | Self::RevokedTemporary => '-',
        }
    }
}

/// A caller with a bucket of its own, which has the object `key` and an upload of `parts`.
struct Caller {
    kind: Kind,
    name: String,
    s3: S3Client,
    home: String,
    home_upload: String,
}

/// What one request uses. The bucket has an object lock, the object `key` with an older version `null`, a snapshot
/// `old`, and an upload of `parts` with one part.
struct Setup<'a> {
    caller: &'a Caller,
    bucket: &'a str,
    upload: &'a str,
}

impl Setup<'_> {
    fn on(&self, method: Method, key: &str) -> Request {
        self.caller.s3.request(method, self.bucket, key)
    }

    fn config(&self, method: Method, name: &str) -> Request {
        self.on(method, "").query(name, "")
    }

    fn in_upload(&self, method: Method) -> Request {
        self.on(method, "parts").query("uploadId", self.upload)
    }

    fn copy_home(&self, source: &str) -> Request {
        self.caller.s3.request(PUT, &self.caller.home, "parts").copy_of(self.bucket, source)
    }

    fn copy_part_home(&self, source: &str) -> Request {
        self.copy_home(source).query("uploadId", &self.caller.home_upload).query("partNumber", 2)
    }
}

/// Who may make a request, the actions that it needs in the bucket, and the request. The callers whose letters come
/// after the slash may make it only once the bucket is public.
type Row = (&'static str, &'static str, fn(&Setup<'_>) -> Request);

const READ_SNAPSHOT: &str = "GetObject GetObjectVersion";
const LIST_SNAPSHOT: &str = "ListBucket ListBucketVersions";

/// The match has no catch-all arm, so that a new operation does not compile until it has its rows.
fn rows(operation: Operation) -> Vec<Row> {
    use Operation::*;
    match operation {
        Sts => vec![("orwsp/", "", |it| assume_role(&it.caller.s3, None))],
        ListBuckets => vec![("orwspt/", "", |it| it.caller.s3.request(GET, "", ""))],
        CreateBucket => vec![("orws/", "", |it| it.caller.s3.request(PUT, &unique_name(), ""))],
        HeadBucket => vec![("orwp/sa", "ListBucket GetBucketLocation", |it| it.on(Method::HEAD, ""))],
        DeleteBucket => vec![("o/", "DeleteBucket", |it| it.on(DELETE, ""))],
        GetBucketLocation => vec![("orwp/sa", "GetBucketLocation", |it| it.config(GET, "location"))],
        GetBucketVersioning => vec![("orwp/sa", "GetBucketVersioning", |it| it.config(GET, "versioning"))],
        PutBucketVersioning => vec![("o/", "PutBucketVersioning", |it| it.config(PUT, "versioning").body(VERSIONING))],
        PutObjectLockConfiguration => {
            vec![("o/", "PutBucketObjectLockConfiguration", |it| it.config(PUT, "object-lock").body(LOCK))]
        }
        PutBucketLifecycleConfiguration => {
            vec![("o/", "PutLifecycleConfiguration", |it| it.config(PUT, "lifecycle").body(RULES))]
        }
        DeleteBucketLifecycle => vec![("o/", "PutLifecycleConfiguration", |it| it.config(DELETE, "lifecycle"))],
        PutBucketEncryption => vec![("o/", "PutEncryptionConfiguration", |it| {
            it.config(PUT, "encryption").body(configuration(&by_default("AES256", "")))
        })],
        DeleteBucketEncryption => vec![("o/", "PutEncryptionConfiguration", |it| it.config(DELETE, "encryption"))],
        GetBucketAcl => vec![("op/", "GetBucketAcl", |it| it.config(GET, "acl"))],
        PutBucketAcl => vec![("o/", "PutBucketAcl", |it| it.config(PUT, "acl").header("x-amz-acl", "private"))],
        GetBucketCors => vec![("op/", "GetBucketCORS", |it| it.config(GET, "cors"))],
        PutBucketCors => vec![("o/", "PutBucketCORS", |it| it.config(PUT, "cors").body(CORS))],
        DeleteBucketCors => vec![("o/", "PutBucketCORS", |it| it.config(DELETE, "cors"))],
        GetBucketOwnershipControls => {
            vec![("op/", "GetBucketOwnershipControls", |it| it.config(GET, "ownershipControls"))]
        }
        PutBucketOwnershipControls => {
            vec![("o/", "PutBucketOwnershipControls", |it| it.config(PUT, "ownershipControls").body(OWNERSHIP))]
        }
        DeleteBucketOwnershipControls => {
            vec![("o/", "PutBucketOwnershipControls", |it| it.config(DELETE, "ownershipControls"))]
        }
        GetBucketPolicy => vec![("op/", "GetBucketPolicy", |it| it.config(GET, "policy"))],
        PutBucketPolicy => vec![("o/", "PutBucketPolicy", |it| {
            let resource = format!("arn:aws:s3:::{}/none", it.bucket);
            it.config(PUT, "policy").body(document(
                json!([{"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject", "Resource": resource}]),
            ))
        })],
        DeleteBucketPolicy => vec![("o/", "DeleteBucketPolicy", |it| it.config(DELETE, "policy"))],
        GetBucketPolicyStatus => vec![("op/", "GetBucketPolicyStatus", |it| it.config(GET, "policyStatus"))],
        GetPublicAccessBlock => vec![("op/", "GetBucketPublicAccessBlock", |it| it.config(GET, "publicAccessBlock"))],
        PutPublicAccessBlock => {
            vec![("o/", "PutBucketPublicAccessBlock", |it| it.config(PUT, "publicAccessBlock").body(BLOCK))]
        }
        DeletePublicAccessBlock => {
            vec![("o/", "PutBucketPublicAccessBlock", |it| it.config(DELETE, "publicAccessBlock"))]
        }
        GetBucketQuota => vec![("op/", "GetBucketQuota", |it| it.config(GET, "quota"))],
        PutBucketQuota => vec![("o/", "PutBucketQuota", |it| it.config(PUT, "quota"))],
        GetBucketTagging => vec![("op/", "GetBucketTagging", |it| it.config(GET, "tagging"))],
        PutBucketTagging => vec![("o/", "PutBucketTagging", |it| it.config(PUT, "tagging").body(TAGS))],
        DeleteBucketTagging => vec![("o/", "PutBucketTagging", |it| it.config(DELETE, "tagging"))],
        GetBucketAccelerateConfiguration => {
            vec![("op/", "GetAccelerateConfiguration", |it| it.config(GET, "accelerate"))]
        }
        GetBucketEncryption => vec![("op/", "GetEncryptionConfiguration", |it| it.config(GET, "encryption"))],
        GetBucketLifecycleConfiguration => vec![("op/", "GetLifecycleConfiguration", |it| it.config(GET, "lifecycle"))],
        GetBucketLogging => vec![("op/", "GetBucketLogging", |it| it.config(GET, "logging"))],
        GetBucketNotificationConfiguration => {
            vec![("op/", "GetBucketNotification", |it| it.config(GET, "notification"))]
        }
        GetBucketReplication => vec![("op/", "GetReplicationConfiguration", |it| it.config(GET, "replication"))],
        GetBucketRequestPayment => vec![("op/", "GetBucketRequestPayment", |it| it.config(GET, "requestPayment"))],
        GetBucketWebsite => vec![("op/", "GetBucketWebsite", |it| it.config(GET, "website"))],
        GetObjectLockConfiguration => {
            vec![("op/", "GetBucketObjectLockConfiguration", |it| it.config(GET, "object-lock"))]
        }
        ListObjects => vec![
            ("orp/wsa", "ListBucket", |it| it.on(GET, "")),
            ("orp/", LIST_SNAPSHOT, |it| it.on(GET, "").query("prefix", ".snapshot/")),
        ],
        ListObjectsV2 => vec![
            ("orp/wsa", "ListBucket", |it| it.on(GET, "").query("list-type", 2)),
            ("orp/", LIST_SNAPSHOT, |it| it.on(GET, "").query("list-type", 2).query("prefix", ".snapshot/old/")),
        ],
        ListObjectVersions => vec![
            ("orp/wsa", "ListBucketVersions", |it| it.config(GET, "versions")),
            ("orp/", "ListBucketVersions", |it| it.config(GET, "versions").query("prefix", ".snapshot/old/")),
        ],
        GetObject => vec![
            ("orpt/wsa", "GetObject", |it| it.on(GET, "key")),
            ("orpt/ws", "GetObject", |it| it.on(GET, "key").query("response-content-type", "text/html")),
            ("orp/", "GetObjectVersion", |it| it.on(GET, "key").query("versionId", "null")),
            ("orp/", READ_SNAPSHOT, |it| it.on(GET, ".snapshot/old/key")),
        ],
        HeadObject => vec![
            ("orpt/wsa", "GetObject", |it| it.on(Method::HEAD, "key")),
            ("orp/", READ_SNAPSHOT, |it| it.on(Method::HEAD, ".snapshot/old/key")),
        ],
        GetObjectAttributes => vec![("orpt/wsa", "GetObject", |it| {
            it.on(GET, "key").query("attributes", "").header("x-amz-object-attributes", "ETag")
        })],
        GetObjectAcl => vec![("op/", "GetObjectAcl", |it| it.on(GET, "key").query("acl", ""))],
        PutObjectAcl => {
            vec![("o/", "PutObjectAcl", |it| it.on(PUT, "key").query("acl", "").header("x-amz-acl", "public-read"))]
        }
        GetObjectTagging => vec![
            ("orp/wsa", "GetObjectTagging", |it| it.on(GET, "key").query("tagging", "")),
            ("orp/", "GetObjectTagging GetObjectVersion", |it| it.on(GET, ".snapshot/old/key").query("tagging", "")),
        ],
        PutObjectTagging => vec![("ow/", "PutObjectTagging", |it| it.on(PUT, "key").query("tagging", "").body(TAGS))],
        DeleteObjectTagging => vec![("ow/", "DeleteObjectTagging", |it| it.on(DELETE, "key").query("tagging", ""))],
        GetObjectRetention => vec![("op/", "GetObjectRetention", |it| it.on(GET, "key").query("retention", ""))],
        PutObjectRetention => {
            vec![("o/", "PutObjectRetention", |it| it.on(PUT, "key").query("retention", "").body(RETENTION))]
        }
        GetObjectLegalHold => vec![("op/", "GetObjectLegalHold", |it| it.on(GET, "key").query("legal-hold", ""))],
        PutObjectLegalHold => {
            vec![("o/", "PutObjectLegalHold", |it| it.on(PUT, "key").query("legal-hold", "").body(HOLD))]
        }
        RestoreObject => vec![("o/", "RestoreObject", |it| it.on(POST, "key").query("restore", ""))],
        PutObject => vec![
            ("owt/", "PutObject", |it| it.on(PUT, "new").body("x")),
            ("ow/", "PutObject PutObjectAcl", |it| it.on(PUT, "new").header("x-amz-acl", "public-read")),
            ("ow/", "PutObject PutObjectTagging", |it| it.on(PUT, "new").header("x-amz-tagging", "a=b")),
            ("o/", "PutObject PutObjectLegalHold", |it| it.on(PUT, "new").header("x-amz-object-lock-legal-hold", "ON")),
            ("/", "PutObject", |it| it.on(PUT, ".snapshot/old/key").body("x")),
        ],
        AppendObject => {
            vec![("owt/", "PutObject", |it| it.on(PUT, "key").header("x-amz-write-offset-bytes", 1).body("x"))]
        }
        RenameObject => vec![("ow/", "PutObject DeleteObject", |it| it.on(PUT, "new").rename_of(it.bucket, "key"))],
        RemovePath => vec![("ow/", "DeleteObject", |it| it.on(DELETE, "key").query("x-ozone-remove", ""))],
        GetPath => vec![
            ("orpt/wsa", "GetObject ListBucket", |it| it.on(GET, "key").query("x-ozone-path", "")),
            ("orp/", "GetObject GetObjectVersion ListBucket ListBucketVersions", |it| {
                it.on(GET, ".snapshot/old/key").query("x-ozone-path", "")
            }),
        ],
        GetRootPath => vec![("orwp/sa", "ListBucket GetBucketLocation", |it| it.config(GET, "x-ozone-path"))],
        PostObject => vec![("owt/", "PutObject", |it| it.on(POST, "").form(Form::new("new", "x")))],
        CopyObject => vec![
            ("owt/", "PutObject", |it| it.on(PUT, "new").copy_of(&it.caller.home, "key")),
            ("orpt/ws", "GetObject", |it| it.copy_home("key")),
            ("orp/", READ_SNAPSHOT, |it| it.copy_home(".snapshot/old/key")),
        ],
        DeleteObject => vec![
            ("ow/", "DeleteObject", |it| it.on(DELETE, "new")),
            ("o/", "DeleteObjectVersion", |it| it.on(DELETE, "new").query("versionId", "null")),
        ],
        DeleteObjects => vec![("ow/", "DeleteObject", |it| {
            it.config(POST, "delete").body("<Delete><Object><Key>new</Key></Object></Delete>")
        })],
        CreateMultipartUpload => vec![("owt/", "PutObject", |it| it.on(POST, "parts").query("uploads", ""))],
        ListMultipartUploads => vec![("owp/", "ListBucketMultipartUploads", |it| it.config(GET, "uploads"))],
        ListParts => vec![("owp/", "ListMultipartUploadParts", |it| it.in_upload(GET))],
        UploadPart => vec![("owt/", "PutObject", |it| it.in_upload(PUT).query("partNumber", 2).body("x"))],
        UploadPartCopy => vec![
            ("owt/", "PutObject", |it| it.in_upload(PUT).query("partNumber", 2).copy_of(&it.caller.home, "key")),
            ("orpt/ws", "GetObject", |it| it.copy_part_home("key")),
            ("orp/", READ_SNAPSHOT, |it| it.copy_part_home(".snapshot/old/key")),
        ],
        CompleteMultipartUpload => vec![("owt/", "PutObject", |it| {
            let part = format!("<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>", etag("x"));
            it.in_upload(POST).body(format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>"))
        })],
        AbortMultipartUpload => vec![("ow/", "AbortMultipartUpload", |it| it.in_upload(DELETE))],
    }
}

fn assume_role(s3: &S3Client, policy: Option<String>) -> Request {
    let request = s3.request(POST, "", "").service("sts").query("Action", "AssumeRole");
    policy.into_iter().fold(request, |request, policy| request.query("Policy", policy))
}

/// Returns a client with temporary keys, and their id.
async fn temporary_keys(s3: &S3Client, policy: Option<String>) -> (S3Client, String) {
    let reply = ok(assume_role(s3, policy)).await;
    let [id, secret, token] = ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|name| reply.first(name).unwrap());
    (S3Client::new(format!("http://{}", s3.authority()), &id, secret).with_token(token), id)
}

async fn start_upload(bucket: &Bucket) -> String {
    let id = ok(bucket.post("parts").query("uploads", "")).await.first("UploadId").unwrap();
    ok(bucket.put("parts").query("uploadId", &id).query("partNumber", 1).body("x")).await;
    id
}

impl Caller {
    async fn new(kind: Kind, name: &str, s3: S3Client) -> Self {
        let home = Bucket::owned_by(s3.clone()).await;
        ok(home.put("key").body("x")).await;
        Self { kind, name: name.to_owned(), s3, home_upload: start_upload(&home).await, home: home.name }
    }
}

fn all_of(bucket: &str) -> Value {
    json!([format!("arn:aws:s3:::{bucket}"), format!("arn:aws:s3:::{bucket}/*")])
}

/// The callers that come from the owner's keys. Each key works until it ends, so that the gateway has it cached.
async fn callers_of_owner(name: &str, first_key: &Value, bucket: &str) -> Vec<Caller> {
    let cluster = LocalCluster::shared();
    let expired = Caller::new(Kind::Expired, name, cluster.s3_as(first_key, 0)).await;
    let own_key = cluster.ozone(&["user", "rotate", name, "--overlap", "1s"]).await;
    let is_refused = async || expired.s3.list(bucket).await.is_err();
    until("the first key has expired", is_refused, |is_refused| *is_refused).await;
    let owner = Caller::new(Kind::Owner, name, cluster.s3_as(&own_key, 0)).await;

    let mut temporary = Caller::new(Kind::Temporary, name, owner.s3.clone()).await;
    let objects = format!("arn:aws:s3:::{bucket}/*");
    let policy = document(json!([
        {"Effect": "Allow", "Action": ["s3:GetObject", "s3:PutObject"], "Resource": objects},
        {"Effect": "Allow", "Action": "s3:*", "Resource": all_of(&temporary.home)},
    ]));
    temporary.s3 = temporary_keys(&owner.s3, Some(policy)).await.0;

    let last_key = cluster.ozone(&["user", "rotate", name]).await;
    let revoked = Caller::new(Kind::Revoked, name, cluster.s3_as(&last_key, 0)).await;
    let (session, session_id) = temporary_keys(&owner.s3, None).await;
    let revoked_temporary = Caller::new(Kind::RevokedTemporary, name, session).await;
    for id in [last_key["access_key"].as_str().unwrap(), &session_id] {
        cluster.ozone(&["user", "revoke", name, id]).await;
    }
    vec![revoked, revoked_temporary, expired, temporary, owner]
}

/// The bucket under test, and all who call on it.
struct Stage {
    bucket: Bucket,
    callers: Vec<Caller>,
}

impl Stage {
    async fn new() -> Self {
        use Kind::*;
        let cluster = LocalCluster::shared();
        let mut callers = vec![Caller::new(Admin, "admin", cluster.s3()).await];
        for kind in [Reader, Writer, Stranger, Anonymous, WithPolicy, JustTheActions, AllOtherActions] {
            let name = unique_name();
            let keys = cluster.ozone(&["user", "create", &name]).await;
            callers.push(Caller::new(kind, &name, cluster.s3_as(&keys, 0)).await);
        }
        let owner = unique_name();
        let keys = cluster.ozone(&["user", "create", &owner]).await;
        let name = Bucket::owned_by(cluster.s3_as(&keys, 0)).await.name;
        callers.extend(callers_of_owner(&owner, &keys, &name).await);
        let stage = Self { bucket: Bucket { s3: callers.last().unwrap().s3.clone(), name }, callers };
        let reads =
            json!([{"Effect": "Allow", "Action": ["s3:Get*", "s3:List*"], "Resource": all_of(&stage.bucket.name)}]);
        give_policy(stage.name_of(WithPolicy), reads).await;
        ok(stage.bucket.put("key").body("x")).await;
        stage.bucket.set_versioning("Enabled").await;
        ok(stage.bucket.configure_lock("")).await;
        cluster.ozone(&["snapshot", "create", &stage.bucket.name, "old"]).await;
        stage
    }

    fn name_of(&self, kind: Kind) -> &str {
        &self.callers.iter().find(|caller| caller.kind == kind).unwrap().name
    }

    /// Undoes what a request may have changed, and returns the id of a new upload.
    async fn reset(&self, actions: &str, is_public: bool) -> String {
        let bucket = &self.bucket;
        let everyone = if is_public { ", uri=\"http://acs.amazonaws.com/groups/global/AllUsers\"" } else { "" };
        let acl = bucket
            .put("")
            .query("acl", "")
            .header("x-amz-grant-write", format!("id=\"{}\"", self.name_of(Kind::Writer)));
        let acl = acl.header("x-amz-grant-read", format!("id={}{everyone}", self.name_of(Kind::Reader)));
        // A row without actions is not about the bucket, so any action will do.
        let actions = if actions.is_empty() { "GetObject" } else { actions };
        let actions: Vec<_> = actions.split(' ').map(|action| format!("s3:{action}")).collect();
        let statement = |kind, field: &str| {
            let principal = json!({"AWS": format!("arn:aws:iam:::user/{}", self.name_of(kind))});
            json!({"Effect": "Allow", "Principal": principal, field: actions, "Resource": all_of(&bucket.name)})
        };
        let policy =
            document(json!([statement(Kind::JustTheActions, "Action"), statement(Kind::AllOtherActions, "NotAction")]));
        let (.., upload) = tokio::join!(
            ok(acl),
            ok(bucket.put("").query("policy", "").body(policy)),
            ok(bucket.delete("").query("ownershipControls", "")),
            ok(bucket.put("key").body("x")),
            start_upload(bucket),
        );
        upload
    }
}

/// Whether the request got past the access check. A batch of deletes reports a denial in its body.
fn was_allowed(operation: Operation, answer: &Response) -> bool {
    let code = answer.first("Code").unwrap_or_default();
    match answer.status {
        200 if code == "AccessDenied" && operation == Operation::DeleteObjects => false,
        200..300 if code.is_empty() => true,
        // The bucket is flat and has versions, which rules these out.
        400 if [Operation::AppendObject, Operation::RenameObject, Operation::RemovePath].contains(&operation) => {
            code == "InvalidRequest"
        }
        403 => code == "InvalidObjectState",
        // The bucket lacks that configuration.
        404 if operation.name().starts_with("Get")
            && !["NoSuchKey", "NoSuchBucket", "NoSuchVersion"].contains(&code.as_str()) =>
        {
            true
        }
        409 if operation == Operation::DeleteBucket => true,
        _ => panic!("{operation:?}: {answer:?}"),
    }
}

#[tokio::test]
async fn each_operation_is_allowed_to_exactly_those_whom_the_table_names() {
    let stage = Stage::new().await;
    let mut wrong = Vec::new();
    let mut ran = Vec::new();
    for (is_public, &operation) in
        [false, true].into_iter().flat_map(|is| Operation::ALL.iter().map(move |it| (is, it)))
    {
        for (who, actions, request) in rows(operation) {
            let (private, public) = who.split_once('/').unwrap();
            let is_read = ["Get", "Head", "List"].iter().any(|verb| operation.name().starts_with(verb));
            let mut upload = stage.reset(actions, is_public).await;
            for caller in &stage.callers {
                let request = request(&Setup { caller, bucket: &stage.bucket.name, upload: &upload });
                let request = if caller.kind == Kind::Anonymous { request.anonymous() } else { request };
                let answer = request.exchange().await.unwrap();
                let letter = caller.kind.letter();
                let is_allowed = was_allowed(operation, &answer);
                if is_allowed != (private.contains(letter) || (is_public && public.contains(letter))) {
                    let kind = caller.kind;
                    wrong
                        .push(format!("{operation:?} ({actions}) as {kind:?}, public: {is_public}: {}", answer.text()));
                }
                ran.push((answer.header("x-amz-request-id").unwrap().to_owned(), operation));
                if is_allowed && !is_read {
                    upload = stage.reset(actions, is_public).await;
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));

    let last = &ran.last().unwrap().0;
    let read_log = async || LocalCluster::shared().audit("s3g-0");
    let audit = until("the log is written", read_log, |log| log.iter().any(|it| it["request_id"] == *last)).await;
    let logged: HashMap<_, _> =
        audit.iter().map(|record| (record["request_id"].as_str(), &record["operation"])).collect();
    // A call to STS is logged under its own action, once that is known.
    for (id, operation) in ran.iter().filter(|(_, operation)| *operation != Operation::Sts) {
        assert_eq!(logged[&Some(id.as_str())], operation.name());
    }
}
