//! SCM and OM members whose disks are damaged, old or full, or whose clocks are wrong.
