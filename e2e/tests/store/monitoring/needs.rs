//! Finds the metrics and labels that a query needs. A misspelt name is valid PromQL, and its alert would never fire.

use std::collections::BTreeSet;

/// The labels that Prometheus adds when it scrapes.
const TARGET_LABELS: [&str; 5] = ["job", "namespace", "pod", "cluster", "role"];

/// A series that some process must export for a query to work.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    pub metric: String,
    /// The prefix that one of the series' labels must have: `kind="free"`, `kind=` for any value, or empty for no
    /// condition.
    label: String,
}

impl Need {
    pub fn is_met_by(&self, exported: &str) -> bool {
        let mut series = exported.lines().filter(|line| first_word(line) == self.metric);
        series.any(|line| line.split(['{', ',']).any(|part| part.starts_with(&self.label)))
    }
}

fn first_word(text: &str) -> &str {
    text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').next().unwrap()
}

/// Splits a list of labels or matchers that ends at `end`, and leaves out those for `TARGET_LABELS`.
fn own_labels(list: &str, end: char) -> Vec<&str> {
    let items = list.split_once(end).unwrap().0.split(',').map(str::trim);
    items.filter(|item| !TARGET_LABELS.contains(&first_word(item))).collect()
}

/// Returns each `ozone_` metric in the query, with the labels that select it and those that the query groups by.
pub fn needs(query: &str) -> BTreeSet<Need> {
    let grouping: Vec<&str> = query.split(" by (").skip(1).flat_map(|list| own_labels(list, ')')).collect();
    let mut needs = BTreeSet::new();
    for (start, _) in query.match_indices("ozone_") {
        let metric = first_word(&query[start..]);
        let matchers = query[start + metric.len()..].strip_prefix('{').map(|list| own_labels(list, '}'));
        let mut labels = vec![String::new()];
        for item in grouping.iter().copied().chain(matchers.unwrap_or_default()) {
            let name = first_word(item);
            labels.push(format!("{name}="));
            // Only plain values are required. A pattern or an excluded value need not occur in a healthy cluster.
            if let Some(values) = item[name.len()..].strip_prefix('=') {
                let plain = values.trim_matches(['~', '"']).split('|').filter(|value| first_word(value) == *value);
                labels.extend(plain.map(|value| format!("{name}=\"{value}\"")));
            }
        }
        needs.extend(labels.into_iter().map(|label| Need { metric: metric.to_owned(), label }));
    }
    needs
}

#[test]
fn a_misspelt_metric_label_or_value_is_noticed() {
    let exported = "# HELP ozone_gone No series.\nozone_bytes{node=\"dn-0\",kind=\"free\"} 1\nozone_keys_total 2\n";
    for (query, met) in [
        (r#"max by (cluster, node) (ozone_bytes{namespace="$namespace", kind="free"}) / 2"#, true),
        (r#"ozone_bytes{kind=~"f.*", kind!="used"} + ozone_keys_total"#, true),
        ("ozone_gone", false),
        ("ozone_keys_total + ozone_keys", false),
        ("max by (volume) (ozone_bytes)", false),
        (r#"ozone_bytes{sort!="used"}"#, false),
        (r#"ozone_bytes{kind="fre"}"#, false),
        (r#"ozone_bytes{kind=~"free|spare"}"#, false),
    ] {
        assert_eq!(needs(query).iter().all(|need| need.is_met_by(exported)), met, "{query}");
    }
}
