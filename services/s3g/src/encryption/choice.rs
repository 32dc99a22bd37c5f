//! Decides how a new object is encrypted, and which named keys a bucket may use.

use ozone_proto::{Encryption, EncryptionKind, EncryptionRule};

use super::headers::Requested;
use crate::key_service::{MAX_KEY_NAME_BYTES, is_key_name};
use crate::protocol::error::{Code, Result};
use crate::protocol::operations::SSE_KMS_KEY;

/// Fills in what the request leaves to the bucket's rule. The result is `Default` if the object stays unencrypted.
pub fn apply_rule(requested: Requested, rule: &EncryptionRule) -> Result<Requested> {
    let of_rule = |context, bucket_key_enabled| Requested::Kms {
        key_name: rule.kms_key.clone(),
        context,
        bucket_key_enabled: bucket_key_enabled || rule.bucket_key_enabled,
    };
    match (requested, EncryptionKind::try_from(rule.kind)) {
        (Requested::Customer(_), _) if rule.blocks_customer_keys => {
            Err(Code::AccessDenied.because("this bucket blocks encryption with a customer's key (SSE-C)"))
        }
        (Requested::Default, Ok(EncryptionKind::None)) => Ok(Requested::Default),
        (Requested::Default, Ok(EncryptionKind::Store)) => Ok(Requested::Store),
        (Requested::Default, Ok(EncryptionKind::Kms)) => Ok(of_rule(String::new(), false)),
        (Requested::Default, _) => {
            Err(Code::InternalError.because("the bucket's default encryption is of an unknown kind"))
        }
        (Requested::Kms { key_name, context, bucket_key_enabled }, Ok(EncryptionKind::Kms)) if key_name.is_empty() => {
            Ok(of_rule(context, bucket_key_enabled))
        }
        (requested, _) => Ok(requested),
    }
}

/// Whether an append that asks for this may add to an object with that encryption. A request that leaves something open
/// gets the object's, but a customer's key is always needed.
pub fn fits(requested: &Requested, of_object: Option<&Encryption>) -> bool {
    let kind = of_object.map_or(EncryptionKind::None, Encryption::kind);
    match requested {
        Requested::Default => kind != EncryptionKind::Customer,
        Requested::Store => kind == EncryptionKind::Store,
        Requested::Customer(_) => kind == EncryptionKind::Customer,
        Requested::Kms { key_name, context, .. } => of_object.is_some_and(|stored| {
            kind == EncryptionKind::Kms
                && (key_name.is_empty() || *key_name == stored.kms_key)
                && (context.is_empty() || *context == stored.kms_context)
        }),
    }
}

/// Returns the named key to use in a bucket of this owner. An empty `named` stands for the default key.
///
/// The gateway has one token for all users. So that a tenant cannot use another's keys, or find out which exist, its
/// buckets may use only the default key and those whose names start with the tenant's name and a dot.
pub fn key_name<'a>(named: &'a str, default_key: Option<&'a str>, owner: &str) -> Result<&'a str> {
    let invalid = |message: String| Code::InvalidArgument.because(message).with("ArgumentName", SSE_KMS_KEY);
    if named.is_empty() || Some(named) == default_key {
        return default_key
            .ok_or_else(|| invalid("SSE-KMS needs a key's name, because there is no default key".into()));
    }
    if !is_key_name(named) {
        let signs = "letters, digits, underscores, and inner dots or hyphens";
        return Err(invalid(format!("an SSE-KMS key is given by its name, of at most {MAX_KEY_NAME_BYTES} {signs}")));
    }
    match owner.rsplit_once('@') {
        Some((_, tenant)) if named.rsplit_once('.').is_none_or(|(prefix, _)| prefix != tenant) => {
            Err(Code::AccessDenied.because(format!(
                "a bucket of the tenant {tenant} may use only the default key, and keys named {tenant}.NAME"
            )))
        }
        _ => Ok(named),
    }
}

#[cfg(test)]
mod tests {
    use ozone_cipher::SecretKey;

    use super::*;

    #[test]
    fn the_request_comes_before_the_bucket() {
        let none = EncryptionRule::default();
        let store = EncryptionRule { kind: EncryptionKind::Store.into(), blocks_customer_keys: true, ..none.clone() };
        let kms = EncryptionRule { kind: EncryptionKind::Kms.into(), kms_key: "rule".into(), ..none.clone() };
        let unknown = EncryptionRule { kind: 99, ..none.clone() };
        let named =
            |name: &str| Requested::Kms { key_name: name.into(), context: "".into(), bucket_key_enabled: false };
        let customer = || Requested::Customer(SecretKey::generate().unwrap());
        for (requested, rule, expected) in [
            (Requested::Default, &none, "Default"),
            (Requested::Default, &store, "Store"),
            (Requested::Default, &kms, "Kms rule"),
            (Requested::Default, &unknown, "InternalError"),
            (Requested::Store, &kms, "Store"),
            (named("own"), &kms, "Kms own"),
            (named(""), &kms, "Kms rule"),
            (named(""), &store, "Kms "),
            (customer(), &kms, "Customer(SecretKey(..))"),
            (customer(), &store, "AccessDenied"),
        ] {
            let chosen = match apply_rule(requested, rule) {
                Ok(Requested::Kms { key_name, .. }) => format!("Kms {key_name}"),
                Ok(other) => format!("{other:?}"),
                Err(error) => error.code.name().to_owned(),
            };
            assert_eq!(chosen, expected);
        }
    }

    #[test]
    fn an_append_may_ask_only_for_the_encryption_that_its_object_has() {
        use EncryptionKind::{Customer, Kms, Store};
        let stored = |kind: EncryptionKind| {
            let (kms_key, kms_context) = ("key".to_owned(), "context".to_owned());
            Some(Encryption { kind: kind.into(), kms_key, kms_context, ..Encryption::default() })
        };
        let objects = [None, stored(Store), stored(Kms), stored(Customer)];
        let named = |name: &str, context: &str| Requested::Kms {
            key_name: name.into(),
            context: context.into(),
            bucket_key_enabled: false,
        };
        for (requested, expected) in [
            (Requested::Default, [true, true, true, false]),
            (Requested::Store, [false, true, false, false]),
            (named("", ""), [false, false, true, false]),
            (named("key", "context"), [false, false, true, false]),
            (named("other", ""), [false; 4]),
            (named("key", "other"), [false; 4]),
            (Requested::Customer(SecretKey::generate().unwrap()), [false, false, false, true]),
        ] {
            assert_eq!(objects.each_ref().map(|object| fits(&requested, object.as_ref())), expected, "{requested:?}");
        }
    }

    #[test]
    fn a_tenant_uses_only_the_default_key_and_its_own() {
        for (named, default_key, owner, expected) in [
            ("", Some("shared"), "app@red", Ok("shared")),
            ("shared", Some("shared"), "app@red", Ok("shared")),
            ("", None, "admin", Err(Code::InvalidArgument)),
            ("../sys", None, "admin", Err(Code::InvalidArgument)),
            ("red.logs", None, "admin", Ok("red.logs")),
            ("red.logs", None, "app@red", Ok("red.logs")),
            ("red.logs", None, "app@re", Err(Code::AccessDenied)),
            ("red.eu.logs", None, "app@red", Err(Code::AccessDenied)),
            ("red", None, "app@red", Err(Code::AccessDenied)),
        ] {
            assert_eq!(key_name(named, default_key, owner).map_err(|error| error.code), expected, "{named} {owner}");
        }
    }
}
