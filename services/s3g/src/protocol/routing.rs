//! Tells which operation a request asks for.
//!
//! S3 tells operations apart by their parameters, so ignoring one of those can run a different operation. For example,
//! `PUT ?encryption` would be taken for a PutObject, and would empty the object. Any other parameter is ignored,
//! because web pages add their own, such as `?v=4.6.9`.

use std::collections::HashSet;
use std::sync::LazyLock;

use http::header::ALLOW;
use http::{HeaderMap, Method};

use super::error::{Code, Error};
use super::headers::AMZ;
use super::operations::{Operation, Scope};
use super::query::Query;
use super::unsupported::UNSUPPORTED;

/// Every parameter that selects an operation or a piece of an object.
static SUBRESOURCES: LazyLock<HashSet<&str>> = LazyLock::new(|| {
    let supported = Operation::ALL.iter().map(|operation| operation.definition().selectors);
    let all = supported.chain(UNSUPPORTED.iter().map(|row| row.selectors)).filter_map(<[_]>::first).copied();
    // The words that are left out are common in the URLs of web pages. They select only their own row.
    let all = all.filter(|name| !is_header(name) && !["metadata", "part", "session"].contains(name));
    all.chain(["partNumber", "versionId"]).collect()
});

/// Whether this selector is a header, such as the source of a copy, and not a parameter.
fn is_header(selector: &str) -> bool {
    selector.starts_with(AMZ)
}

/// A request for which the gateway has no operation.
#[derive(Debug)]
pub struct Refused {
    /// The operation's name, if S3 or another store defines it.
    pub name: Option<&'static str>,
    pub error: Error,
}

/// Whether this parameter can change which operation runs, or on what. It is then never ignored.
pub fn is_subresource(name: &str) -> bool {
    SUBRESOURCES.contains(name)
}

/// Finds the operation that a request asks for.
pub fn route(method: &Method, scope: Scope, query: &Query, headers: &HeaderMap) -> Result<Operation, Refused> {
    if method == Method::GET && scope == Scope::Service && query.has("Action") {
        return Ok(Operation::Sts);
    }
    if let Some(name) = unsupported(method, scope, query) {
        return Err(Refused { name: Some(name), error: Error::unsupported(name) });
    }
    supported(method, scope, query, headers)
        .ok_or_else(|| Refused { name: None, error: explain_no_operation(method, scope, query, headers) })
}

fn unsupported(method: &Method, scope: Scope, query: &Query) -> Option<&'static str> {
    let rows = if query.is_empty() { &[] } else { UNSUPPORTED };
    let mut rows = rows.iter().filter(|row| row.scope == scope && row.method == method);
    rows.find(|row| row.selectors.iter().all(|name| query.has(name))).map(|row| row.name)
}

fn supported(method: &Method, scope: Scope, query: &Query, headers: &HeaderMap) -> Option<Operation> {
    let is_present = |name: &&str| if is_header(name) { headers.contains_key(*name) } else { query.has(name) };
    let operation = Operation::ALL.iter().copied().find(|operation| {
        let definition = operation.definition();
        definition.scope == scope && definition.method == method && definition.selectors.iter().all(is_present)
    })?;
    query.names().all(|name| !is_subresource(name) || operation.accepts(name)).then_some(operation)
}

/// Answers 405 if the resource is a supported one that takes other methods, and otherwise 501.
fn explain_no_operation(method: &Method, scope: Scope, query: &Query, headers: &HeaderMap) -> Error {
    let methods = [Method::GET, Method::HEAD, Method::PUT, Method::POST, Method::DELETE];
    let allowed = methods.iter().filter(|method| supported(method, scope, query, headers).is_some());
    let allowed = allowed.map(Method::as_str).collect::<Vec<_>>().join(", ");
    let subresources: Vec<_> = query.names().filter(|name| is_subresource(name)).collect();
    // MinIO takes a version on a write, and S3 takes a part only with its upload. Neither is a matter of the method.
    let is_lacking = |name: &&str| {
        ["partNumber", "versionId"].contains(name) || UNSUPPORTED.iter().any(|row| row.selectors.first() == Some(name))
    };
    if allowed.is_empty() || subresources.iter().any(is_lacking) {
        return Error::unsupported(format!("a {method} of this resource with ?{}", subresources.join("&")));
    }
    let resource = match scope {
        Scope::Service => "SERVICE",
        Scope::Bucket => "BUCKET",
        Scope::Object => "OBJECT",
    };
    Code::MethodNotAllowed
        .because(format!("this resource takes only {allowed}"))
        .with("Method", method)
        .with("ResourceType", resource)
        .with_header(ALLOW, allowed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(method: &str, scope: Scope, query: &str) -> String {
        match route(&method.parse().unwrap(), scope, &Query::parse(query), &HeaderMap::new()) {
            Ok(operation) => operation.name().to_owned(),
            Err(Refused { name, error }) => format!("{} {}", error.code.status().as_u16(), name.unwrap_or("-")),
        }
    }

    #[test]
    fn a_subresource_is_never_ignored_and_any_other_parameter_is() {
        use Scope::{Bucket, Object, Service};
        for (method, scope, query, expected) in [
            ("GET", Object, "v=4.6.9&v=2&id=7&session=1&part=2", "GetObject"),
            ("PUT", Object, "Content-Type=image%2Fpng", "PutObject"),
            ("GET", Bucket, "policy", "GetBucketPolicy"),
            ("GET", Service, "Action=AssumeRole", "Sts"),
            ("POST", Bucket, "", "PostObject"),
            ("PUT", Bucket, "website", "501 PutBucketWebsite"),
            ("PUT", Object, "renameObject", "RenameObject"),
            ("PUT", Object, "renameObject&versionId=null", "501 -"),
            ("DELETE", Object, "renameObject", "405 -"),
            ("GET", Bucket, "x-ozone-path", "GetRootPath"),
            ("DELETE", Bucket, "x-ozone-remove=recursive", "501 -"),
            ("PUT", Object, "append&position=0", "501 AppendAtPosition"),
            ("PUT", Object, "metadata", "501 SetObjectMetadata"),
            ("GET", Bucket, "metadata=true", "ListObjects"),
            ("DELETE", Bucket, "mdsearch", "501 DeleteBucketMetaSearch"),
            ("GET", Object, "part&uploadId=1", "501 GetPart"),
            ("GET", Bucket, "metrics&id=1", "501 GetBucketMetricsConfiguration"),
            ("DELETE", Object, "torrent", "501 -"),
            ("DELETE", Object, "policy", "501 -"),
            ("PUT", Object, "partNumber=1", "501 -"),
            ("PUT", Bucket, "acl&policy", "501 -"),
            ("DELETE", Object, "retention", "405 -"),
            ("DELETE", Bucket, "acl", "405 -"),
            ("POST", Object, "", "405 -"),
            ("PATCH", Object, "", "405 -"),
            ("DELETE", Service, "", "405 -"),
        ] {
            assert_eq!(outcome(method, scope, query), expected, "{method} {query}");
        }
    }

    #[test]
    fn every_unsupported_operation_is_reached_and_hides_no_supported_one() {
        for row in UNSUPPORTED {
            assert_eq!(outcome(row.method.as_str(), row.scope, &row.selectors.join("&")), format!("501 {}", row.name));
        }
        for operation in Operation::ALL.iter().filter(|operation| !operation.selectors().iter().any(|it| is_header(it)))
        {
            let definition = operation.definition();
            let query = definition.selectors.join("&");
            assert_eq!(outcome(definition.method.as_str(), definition.scope, &query), operation.name());
        }
    }
}
