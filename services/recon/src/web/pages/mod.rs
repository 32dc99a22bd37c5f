//! The console's pages, with one module for each tab. `chart` draws the overview's chart.

pub mod buckets;
mod chart;
pub mod containers;
pub mod nodes;
pub mod overview;
pub mod scan;
