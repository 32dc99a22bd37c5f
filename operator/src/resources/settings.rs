//! The schema of `spec.settings`, and how its values are read.

use std::collections::BTreeMap;

use schemars::{Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// The values have no type, because YAML reads a bare `false` or `3` as a boolean or a number. The pattern rejects the
/// separators of `OZONE_SETTINGS`, and the `$` that Kubernetes would expand.
///
/// A rule of the definition cannot see into a map of values without a type. So the chart's admission policy checks the
/// names.
pub fn schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": 64,
        "additionalProperties": {
            "x-kubernetes-preserve-unknown-fields": true,
            "maxLength": 128,
            "pattern": r"^[^,$\r\n]+$",
        },
    })
}

/// Reads each value as text, so that `false` and `"false"` are the same setting.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<String, String>, D::Error> {
    let as_text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let values = BTreeMap::<String, Value>::deserialize(deserializer)?;
    Ok(values.into_iter().map(|(name, value)| (name, as_text(value))).collect())
}

#[cfg(test)]
mod tests {
    use ozone_core::settings::Settings;

    #[test]
    fn the_charts_admission_policy_knows_exactly_the_stores_settings() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/ozone-operator/setting-names.txt");
        assert_eq!(std::fs::read_to_string(path).unwrap().lines().collect::<Vec<_>>(), Settings::NAMES);
    }
}
