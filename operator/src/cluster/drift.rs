//! Detects whether a live object has drifted from its manifest, so that a settled cluster causes no writes.

use serde_json::Value;

use crate::quantity::parse_quantity;

/// Whether `live` holds everything in `wanted`. It may hold more: defaults, and the fields of other managers.
pub fn satisfies(live: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => fields.iter().all(|(name, wanted)| match (name.as_str(), wanted) {
            ("requests" | "limits", Value::Object(amounts)) => {
                amounts.iter().all(|(resource, wanted)| same_amount(&live[name][resource], wanted))
            }
            _ => satisfies(&live[name], wanted),
        }),
        Value::Array(items) => {
            items.iter().all(|wanted| live.as_array().into_iter().flatten().any(|live| satisfies(live, wanted)))
        }
        // The API server leaves out most empty values.
        _ => live == wanted || wanted.is_null() || (live.is_null() && (wanted == "" || wanted == false)),
    }
}

/// The API server rewrites amounts: `0.5` comes back as `500m`, and `1024Mi` as `1Gi`.
fn same_amount(live: &Value, wanted: &Value) -> bool {
    let amounts = live.as_str().and_then(parse_quantity).zip(wanted.as_str().and_then(parse_quantity));
    live == wanted || amounts.is_some_and(|(live, wanted)| (live - wanted).abs() <= wanted * 1e-12)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_the_api_server_adds_drops_or_rewrites_is_no_drift() {
        let wanted = json!({"env": [{"name": "A", "value": ""}], "limits": {"cpu": "0.5", "memory": "1.5Gi"}});
        let live =
            json!({"env": [{"name": "B"}, {"name": "A"}], "limits": {"cpu": "500m", "memory": "1536Mi"}, "x": 1});
        assert!(satisfies(&live, &wanted));
    }

    #[test]
    fn a_changed_or_missing_value_is_drift() {
        let wanted = json!({"ports": [{"port": 1}], "limits": {"memory": "1Gi"}, "privileged": false});
        for live in [
            json!({"ports": [{"port": 2}], "limits": {"memory": "1Gi"}}),
            json!({"limits": {"memory": "1Gi"}}),
            json!({"ports": [{"port": 1}], "limits": {"memory": "1G"}}),
            json!({"ports": [{"port": 1}], "limits": {"memory": "1Gi"}, "privileged": true}),
        ] {
            assert!(!satisfies(&live, &wanted), "{live}");
        }
    }
}
