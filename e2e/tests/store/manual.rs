//! The manual names every field of the resources and every metric, and the source files that it names exist.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use ozone_e2e::LocalCluster;

fn files_in(folder: &str) -> String {
    let files = fs::read_dir(format!("{}/../{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    files.filter_map(|file| fs::read_to_string(file.unwrap().path()).ok()).collect()
}

/// Returns the names that never appear as code in the manual.
fn undocumented<'a>(names: impl Iterator<Item = &'a str>) -> BTreeSet<&'a str> {
    let manual = files_in("docs");
    let mut names: BTreeSet<_> = names.collect();
    assert!(names.len() > 20, "{names:?}");
    for word in manual
        .split('`')
        .skip(1)
        .step_by(2)
        .flat_map(|code| code.split(|sign: char| !sign.is_alphanumeric() && sign != '_'))
    {
        names.remove(word.trim_end_matches("_total"));
        names.remove(word);
    }
    names
}

#[test]
fn the_manual_names_the_fields_of_every_spec_and_those_within_them() {
    let definitions = files_in("crds");
    let depth = |line: &str| line.len() - line.trim_start().len();
    let specs = definitions.split("\n          spec:\n").skip(1);
    let lines = specs.flat_map(|spec| spec.lines().take_while(|line| line.is_empty() || depth(line) > 10));
    let fields = lines.filter(|line| [14, 18].contains(&depth(line))).filter_map(|line| line.trim().strip_suffix(':'));
    // The keys of a default value or of a list's schema are indented as far as fields are, so leave them out.
    let fields = fields.filter(|name| !["properties", "enum", "required"].contains(name) && !name.contains('-'));
    assert_eq!(undocumented(fields), BTreeSet::new());
}

#[tokio::test]
async fn the_manual_names_every_metric_that_a_cluster_exports() {
    let cluster = LocalCluster::shared();
    let mut exported = String::new();
    for node in cluster.names() {
        exported += &cluster.ops(&node, "/metrics").await;
    }
    let names = exported.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    assert_eq!(undocumented(names), BTreeSet::new());
}

/// Whether a word is a path into one of the repository's source folders, or the name of a Rust file. So a Rust file
/// must be named by its whole path.
fn is_source_path(word: &str) -> bool {
    const FOLDERS: [&str; 8] =
        ["charts/", "crds/", "e2e/", "examples/", "operator/", "proto/", "scripts/", "services/"];
    let is_url = word.starts_with("//");
    FOLDERS.iter().any(|folder| word.starts_with(folder)) || (word.ends_with(".rs") && !is_url)
}

#[test]
fn every_source_file_that_the_manual_names_exists() {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let manual = files_in("docs") + &fs::read_to_string(repository.join("CONTRIBUTING.md")).unwrap();
    let words = manual.split(|sign: char| !sign.is_ascii_alphanumeric() && !"/._-".contains(sign));
    let words = words.map(|word| word.trim_start_matches("../").trim_end_matches('.'));
    let paths: BTreeSet<_> = words.filter(|word| is_source_path(word)).collect();
    assert!(paths.len() > 20, "{paths:?}");
    let missing: Vec<_> = paths.into_iter().filter(|path| !repository.join(path).exists()).collect();
    assert!(missing.is_empty(), "the manual names paths that do not exist: {missing:?}");
}
