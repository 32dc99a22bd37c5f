//! Checks the `.proto` files against `wire.txt`, which lists every field, enum value and call that has ever existed.

use std::collections::BTreeSet;

#[test]
fn no_field_value_or_call_is_removed_renumbered_or_retyped() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/wire.txt");
    let recorded = std::fs::read_to_string(path).unwrap();
    let recorded: BTreeSet<_> = recorded.lines().collect();
    let current: BTreeSet<_> = include_str!(concat!(env!("OUT_DIR"), "/wire.txt")).lines().collect();
    let broken = &recorded - &current;
    assert!(broken.is_empty(), "stored data or running nodes rely on these: {broken:#?}");
    if std::env::var_os("OZONE_RECORD").is_some() {
        std::fs::write(path, current.iter().flat_map(|line| [*line, "\n"]).collect::<String>()).unwrap();
    } else {
        let added = &current - &recorded;
        assert!(added.is_empty(), "run this test with OZONE_RECORD=1 to add these to wire.txt: {added:#?}");
    }
}
