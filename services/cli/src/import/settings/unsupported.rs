//! The settings of a bucket that an import looks for only to say that it leaves them behind.

use quick_xml::Reader;
use quick_xml::events::Event;

/// The values that ask for nothing.
const DEFAULTS: [&[u8]; 2] = [b"BucketOwner", b"Disabled"];

pub struct Unsupported {
    pub kind: &'static str,
    pub subresource: &'static str,
    /// The XML element whose content sets something.
    element: &'static str,
    pub detail: &'static str,
}

impl Unsupported {
    /// Where nothing is set, a store may answer with empty elements, with a default, or with an example in a comment.
    pub fn is_set_in(&self, document: &str) -> bool {
        let mut reader = Reader::from_str(document);
        reader.config_mut().trim_text(true);
        let mut is_inside = false;
        loop {
            match reader.read_event() {
                Ok(Event::Start(start)) => is_inside |= start.local_name().as_ref() == self.element.as_bytes(),
                Ok(Event::End(end)) => is_inside &= end.local_name().as_ref() != self.element.as_bytes(),
                Ok(Event::Text(text)) if is_inside && !DEFAULTS.contains(&&*text) => return true,
                Ok(Event::Eof) | Err(_) => return false,
                Ok(_) => {}
            }
        }
    }
}

const fn setting(
    kind: &'static str,
    subresource: &'static str,
    element: &'static str,
    detail: &'static str,
) -> Unsupported {
    Unsupported { kind, subresource, element, detail }
}

pub const UNSUPPORTED: [Unsupported; 7] = [
    setting("versions", "versioning", "MfaDelete", "the source asks for MFA to delete a version; this store does not"),
    setting(
        "versions",
        "versioning",
        "ExcludedPrefixes",
        "the source keeps no versions under some prefixes; here all keys have versions",
    ),
    setting("notifications", "notification", "Event", "the bucket sends events; here it sends none"),
    setting("replication", "replication", "Rule", "the replication rules are left out"),
    setting("website", "website", "WebsiteConfiguration", "the bucket is not served as a website"),
    setting("logging", "logging", "TargetBucket", "access is not logged to a bucket; see the audit log instead"),
    setting("requester-pays", "requestPayment", "Payer", "requesters are not asked to pay"),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_element_with_content_sets_something() {
        for (kind, content, is_set) in [
            ("logging", "<LoggingEnabled><TargetBucket>logs</TargetBucket></LoggingEnabled>", true),
            ("logging", "<!--<LoggingEnabled><TargetBucket>logs</TargetBucket></LoggingEnabled>-->", false),
            ("versions", "<Status>Enabled</Status><MfaDelete>Enabled</MfaDelete>", true),
            ("versions", "<Status>Enabled</Status><MfaDelete>Disabled</MfaDelete>", false),
            ("replication", "<Rule><Filter/><ID>one</ID></Rule>", true),
            ("replication", "<Rule> </Rule>", false),
            ("requester-pays", "<Payer>Requester</Payer>", true),
            ("requester-pays", "<Payer>BucketOwner</Payer>", false),
        ] {
            let setting = UNSUPPORTED.into_iter().find(|setting| setting.kind == kind).unwrap();
            assert_eq!(setting.is_set_in(&format!("<Document>{content}</Document>")), is_set, "{content}");
        }
    }
}
