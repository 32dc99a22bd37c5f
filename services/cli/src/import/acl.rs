//! The ACL of a bucket or an object. Only its grants to the public mean the same in another store.

use std::collections::BTreeSet;

use ozone_s3_client::{Error, Request, S3Client};
use serde::Deserialize;

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const SIGNED_IN: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";
/// Each permission, with the header that grants it.
const PERMISSIONS: [(&str, &str); 5] = [
    ("READ", "x-amz-grant-read"),
    ("WRITE", "x-amz-grant-write"),
    ("READ_ACP", "x-amz-grant-read-acp"),
    ("WRITE_ACP", "x-amz-grant-write-acp"),
    ("FULL_CONTROL", "x-amz-grant-full-control"),
];

/// Pairs of a group's URI and a permission.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PublicGrants(pub BTreeSet<(&'static str, &'static str)>);

#[derive(Debug, Default)]
pub struct Acl {
    pub public: PublicGrants,
    /// The other grants, apart from the owner's, each as `PERMISSION to GRANTEE`.
    pub others: Vec<String>,
    /// The owner's id. MinIO has no ACLs, and answers with a fixed one in which this is empty.
    pub owner: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Document {
    #[serde(default)]
    owner: Party,
    #[serde(default)]
    access_control_list: List,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct List {
    #[serde(default)]
    grant: Vec<Grant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Grant {
    grantee: Party,
    permission: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Party {
    #[serde(rename = "ID")]
    id: String,
    #[serde(rename = "URI")]
    uri: String,
    #[serde(rename = "EmailAddress")]
    email: String,
}

impl From<Document> for Acl {
    fn from(document: Document) -> Self {
        let mut acl = Self { owner: document.owner.id.clone(), ..Self::default() };
        for Grant { grantee, permission } in document.access_control_list.grant {
            let group = [EVERYONE, SIGNED_IN].into_iter().find(|group| *group == grantee.uri);
            let known = PERMISSIONS.into_iter().map(|(name, _)| name).find(|name| *name == permission);
            let name = [grantee.uri, grantee.id, grantee.email].into_iter().find(|name| !name.is_empty());
            match (group.zip(known), name) {
                (Some(grant), _) => drop(acl.public.0.insert(grant)),
                (None, Some(name)) if name != document.owner.id => acl.others.push(format!("{permission} to {name}")),
                (None, _) => {}
            }
        }
        acl
    }
}

impl Acl {
    /// Reads the ACL of the bucket or the version that the GET addresses.
    pub async fn read(client: &S3Client, get: Request) -> Result<Self, Error> {
        match client.fetch::<Document>(&get.query("acl", "")).await {
            Err(error) if error.is_unsupported() => Ok(Self::default()),
            read => read.map(Self::from),
        }
    }

    /// Says which grants cannot be carried over, if there are any.
    pub fn describe_others(&self) -> Option<String> {
        let named = self.others.iter().take(100).map(String::as_str).collect::<Vec<_>>().join(", ");
        (!named.is_empty()).then(|| format!("the grants to the source's users are left out: {named}"))
    }
}

/// Returns the user whose keys the client has. Only the list of buckets shows that, and a policy may deny it.
pub async fn caller(client: &S3Client) -> Result<Option<String>, Error> {
    match client.fetch::<Document>(&Request::get("", "").query("max-buckets", 1)).await {
        Err(error) if error.status() == Some(403) => Ok(None),
        listed => listed.map(|listed| Some(listed.owner.id)),
    }
}

impl PublicGrants {
    /// Makes a PUT of a bucket or a version into the request that gives it these grants and no others.
    pub fn set_by(&self, put: Request) -> Request {
        let put = put.query("acl", "");
        if self.is_empty() { put.header("x-amz-acl", "private") } else { put.headers(self.headers()) }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The headers that make these grants. There are none for a private ACL.
    pub fn headers(&self) -> Vec<(String, String)> {
        // A canned ACL keeps the owner's own grant, which grant headers would drop.
        let canned = match Vec::from_iter(self.0.iter().copied())[..] {
            [(EVERYONE, "READ")] => "public-read",
            [(EVERYONE, "READ"), (EVERYONE, "WRITE")] => "public-read-write",
            [(SIGNED_IN, "READ")] => "authenticated-read",
            _ => return PERMISSIONS.into_iter().filter_map(|permission| self.grant_header(permission)).collect(),
        };
        vec![("x-amz-acl".to_owned(), canned.to_owned())]
    }

    fn grant_header(&self, (permission, header): (&str, &str)) -> Option<(String, String)> {
        let groups = self.0.iter().filter(|(_, granted)| *granted == permission);
        let groups: Vec<_> = groups.map(|(group, _)| format!("uri=\"{group}\"")).collect();
        (!groups.is_empty()).then(|| (header.to_owned(), groups.join(", ")))
    }

    #[cfg(test)]
    pub fn public_read() -> Self {
        Self([(EVERYONE, "READ")].into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acl(owner: &str, grants: &[(&str, &str, &str)]) -> Acl {
        let grant = |(field, name, permission): &(&str, &str, &str)| {
            let grantee = format!("<Grantee xmlns:xsi='x' xsi:type='y'><{field}>{name}</{field}></Grantee>");
            format!("<Grant>{grantee}<Permission>{permission}</Permission></Grant>")
        };
        let grants: String = grants.iter().map(grant).collect();
        let xml = format!("<P><Owner><ID>{owner}</ID></Owner><AccessControlList>{grants}</AccessControlList></P>");
        quick_xml::de::from_str::<Document>(&xml).unwrap().into()
    }

    #[test]
    fn grants_to_the_public_become_headers_and_other_grants_are_named() {
        let public = acl("ann", &[("ID", "ann", "FULL_CONTROL"), ("URI", EVERYONE, "READ"), ("ID", "bob", "WRITE")]);
        assert_eq!(public.public.headers(), [("x-amz-acl".into(), "public-read".into())]);
        assert_eq!((public.others, &*public.owner), (vec!["WRITE to bob".to_owned()], "ann"));

        let unusual = acl("ann", &[("URI", EVERYONE, "READ_ACP"), ("URI", SIGNED_IN, "READ_ACP")]);
        let both = format!("uri=\"{EVERYONE}\", uri=\"{SIGNED_IN}\"");
        assert_eq!(unusual.public.headers(), [("x-amz-grant-read-acp".into(), both)]);

        let of_minio = acl("", &[("Type", "CanonicalUser", "FULL_CONTROL")]);
        assert_eq!((of_minio.public.headers(), of_minio.others, &*of_minio.owner), (vec![], vec![], ""));
    }
}
