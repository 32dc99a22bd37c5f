//! Reads a request's operation, path and parameters from its URL.

use std::collections::BTreeMap;

use http::Method;
use http::request::Parts;
use percent_encoding::{percent_decode, percent_decode_str};

use super::exception::{Class, Result};
use super::path::Path;

pub const PATH_PREFIX: &str = "/webhdfs/v1";
/// The longest operation that an error quotes. A token is longer, so a malformed query cannot bring one into a message.
const MAX_QUOTED_BYTES: usize = 40;

macro_rules! ops {
    ($($op:ident: $method:ident $name:literal,)+) => {
        /// A WebHDFS operation that the gateway knows.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Op {
            $($op,)+
        }

        const OPS: &[(Op, Method, &str)] = &[$((Op::$op, Method::$method, $name),)+];

        impl Op {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$op => $name,)+
                }
            }
        }
    };
}

ops! {
    Append: POST "APPEND",
    Create: PUT "CREATE",
    Delete: DELETE "DELETE",
    GetBlockLocations: GET "GET_BLOCK_LOCATIONS",
    GetContentSummary: GET "GETCONTENTSUMMARY",
    GetFileBlockLocations: GET "GETFILEBLOCKLOCATIONS",
    GetFileChecksum: GET "GETFILECHECKSUM",
    GetFileLinkStatus: GET "GETFILELINKSTATUS",
    GetFileStatus: GET "GETFILESTATUS",
    GetHomeDirectory: GET "GETHOMEDIRECTORY",
    GetServerDefaults: GET "GETSERVERDEFAULTS",
    GetTrashRoot: GET "GETTRASHROOT",
    ListStatus: GET "LISTSTATUS",
    ListStatusBatch: GET "LISTSTATUS_BATCH",
    Mkdirs: PUT "MKDIRS",
    Open: GET "OPEN",
    Rename: PUT "RENAME",
    SetOwner: PUT "SETOWNER",
    SetPermission: PUT "SETPERMISSION",
    SetReplication: PUT "SETREPLICATION",
    SetTimes: PUT "SETTIMES",
}

impl Op {
    fn find(method: &Method, name: &str) -> Result<Self> {
        match OPS.iter().find(|(_, _, known)| known.eq_ignore_ascii_case(name)) {
            Some((op, expected, _)) if expected == method => Ok(*op),
            Some((_, expected, known)) => {
                Err(Class::IllegalArgument.because(format!("{known} takes the method {expected}")))
            }
            None if (1..=MAX_QUOTED_BYTES).contains(&name.len()) => {
                Err(Class::Unsupported.because(format!("the operation {name} is not supported")))
            }
            None => Err(Class::IllegalArgument.because("the parameter op must name an operation, such as LISTSTATUS")),
        }
    }
}

/// The parameters that have an effect. Clients send many others, which are dropped.
const PARAMETERS: [&str; 16] = [
    "client_secret",
    "createflag",
    "createparent",
    "data",
    "delegation",
    "destination",
    "doas",
    "grant_type",
    "length",
    "noredirect",
    "offset",
    "op",
    "overwrite",
    "recursive",
    "renameoptions",
    "startafter",
];

/// A request's parameters, whose names may come in any letter case. This has no `Debug`, because it may hold a token.
pub struct Parameters(BTreeMap<&'static str, String>);

impl Parameters {
    pub fn parse(text: &[u8]) -> Result<Self> {
        // The parser would replace the bad bytes, and a rename would then get another name than it asked for.
        if percent_decode(text).decode_utf8().is_err() {
            return Err(Class::IllegalArgument.because("the parameters are not UTF-8"));
        }
        let mut parameters = BTreeMap::new();
        for (name, value) in form_urlencoded::parse(text) {
            if let Some(name) = PARAMETERS.into_iter().find(|known| known.eq_ignore_ascii_case(&name))
                && parameters.insert(name, value.into_owned()).is_some()
            {
                return Err(Class::IllegalArgument.because(format!("the parameter {name} is given twice")));
            }
        }
        Ok(Self(parameters))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Returns a parameter's value, unless that is empty.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        let flag = self.get(name).map(|text| text.to_ascii_lowercase().parse()).transpose();
        flag.map_err(|_| Class::IllegalArgument.because(format!("{name} must be true or false")))
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>> {
        let number = self.get(name).map(str::parse).transpose();
        number.map_err(|_| Class::IllegalArgument.because(format!("{name} must be a whole number, and not negative")))
    }

    /// Returns whether the comma-separated list in a parameter has `wanted`. Fails for a word that is not `known`.
    pub fn lists(&self, name: &str, wanted: &str, known: &[&str]) -> Result<bool> {
        let words = || self.get(name).into_iter().flat_map(|list| list.split(',')).map(str::trim);
        if !words().all(|word| known.iter().any(|known| known.eq_ignore_ascii_case(word))) {
            return Err(Class::Unsupported.because(format!("{name} may have only {}", known.join(", "))));
        }
        Ok(words().any(|word| word.eq_ignore_ascii_case(wanted)))
    }

    /// The query with all parameters but those in `dropped`.
    pub fn query_without(&self, dropped: &[&str]) -> String {
        let kept = self.0.iter().filter(|(name, _)| !dropped.contains(name));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).finish()
    }
}

/// A request whose URL is valid, and whose sender is not known yet.
pub struct Request {
    pub op: Op,
    pub path: Path,
    pub parameters: Parameters,
}

impl Request {
    pub fn parse(head: &Parts) -> Result<Self> {
        let below = head.uri.path().strip_prefix(PATH_PREFIX).filter(|rest| rest.is_empty() || rest.starts_with('/'));
        let elsewhere = || Class::IllegalArgument.because(format!("this port serves WebHDFS, below {PATH_PREFIX}/"));
        let decoded = percent_decode_str(below.ok_or_else(elsewhere)?).decode_utf8();
        let decoded = decoded.map_err(|_| Class::IllegalArgument.because("the path is not UTF-8"))?;
        let path = Path::parse(&format!("/{decoded}"))?;
        let parameters = Parameters::parse(head.uri.query().unwrap_or_default().as_bytes())?;
        Ok(Self { op: Op::find(&head.method, parameters.get("op").unwrap_or_default())?, path, parameters })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::examples::head;

    #[test]
    fn a_plus_is_a_space_only_in_the_query_and_names_have_no_case() {
        let request =
            Request::parse(&head("PUT /webhdfs/v1/b/x+%2541?OP=rename&Destination=/b/y+z&junk&junk")).unwrap();
        assert_eq!((request.op, &*request.path.key), (Op::Rename, "x+%41"));
        assert_eq!(request.parameters.get("destination"), Some("/b/y z"));
        assert!(Request::parse(&head("GET /webhdfs/v1?op=LISTSTATUS")).unwrap().path.is_root());
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        for (line, cause) in [
            ("GET /b/x?op=OPEN", "below /webhdfs/v1/"),
            ("GET /webhdfs/v10/b?op=OPEN", "below /webhdfs/v1/"),
            ("GET /webhdfs/v1/b/%ff?op=OPEN", "UTF-8"),
            ("PUT /webhdfs/v1/b/x?op=RENAME&destination=/b/%ff", "UTF-8"),
            ("GET /webhdfs/v1/b/%2e%2e/c?op=OPEN", "`..`"),
            ("GET /webhdfs/v1/b/x", "must name an operation"),
            ("GET /webhdfs/v1/b/x?op=DELETE", "takes the method DELETE"),
            ("POST /webhdfs/v1/b/x?op=TRUNCATE", "TRUNCATE is not supported"),
            ("GET /webhdfs/v1/b/x?op=OPEN&offset=1&OFFSET=2", "twice"),
        ] {
            let message = Request::parse(&head(line)).err().unwrap().message;
            assert!(message.contains(cause), "{line}: {message}");
        }
    }

    #[test]
    fn values_are_checked() {
        let query = b"data=TRUE&recursive=yes&offset=-1&createflag=create,%20Overwrite&overwrite=&renameoptions=";
        let parameters = Parameters::parse(query).unwrap();
        assert_eq!((parameters.flag("data").unwrap(), parameters.flag("overwrite").unwrap()), (Some(true), None));
        assert!(parameters.flag("recursive").is_err() && parameters.number("offset").is_err());
        assert!(parameters.lists("createflag", "OVERWRITE", &["CREATE", "OVERWRITE"]).unwrap());
        assert!(!parameters.lists("renameoptions", "OVERWRITE", &["OVERWRITE"]).unwrap());
        assert!(parameters.lists("createflag", "OVERWRITE", &["OVERWRITE"]).is_err());
    }

    #[test]
    fn the_manual_lists_every_operation() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/webhdfs.md")).unwrap();
        for (_, _, name) in OPS {
            assert!(manual.contains(&format!("`{name}`")), "docs/webhdfs.md lacks {name}");
        }
    }
}
