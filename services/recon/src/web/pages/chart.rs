//! The trend of used space, as the points of an SVG.

use crate::cluster::history::Sample;
use crate::units::{Size, Timestamp};

/// The width and height of the chart's `viewBox` in overview.html.
const SIDE: f64 = 1000.0;

/// A line chart of used space over time.
pub struct Chart {
    pub points: String,
    /// The value at the chart's upper edge. The lower edge is zero.
    pub top: Size,
    pub middle: Size,
    pub since: Timestamp,
}

impl Chart {
    /// Returns `None` until there are two samples to draw a line between.
    pub fn new(samples: &[Sample]) -> Option<Self> {
        let [first, .., last] = samples else { return None };
        let highest = samples.iter().map(|sample| sample.used_bytes.0).max()?;
        let top = highest.saturating_add(highest / 20).max(1 << 20).checked_next_power_of_two()?;
        let span = last.at.since(first.at).as_secs_f64().max(0.001);
        let point = |sample: &Sample| {
            let x = SIDE * sample.at.since(first.at).as_secs_f64() / span;
            format!("{x:.1},{:.1}", SIDE - SIDE * sample.used_bytes.0 as f64 / top as f64)
        };
        let points = samples.iter().map(point).collect::<Vec<_>>().join(" ");
        Some(Self { points, top: Size(top), middle: Size(top / 2), since: first.at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_are_placed_by_time_on_a_scale_from_zero() {
        let samples = [(0, 0), (1000, 2), (4000, 3)].map(|(ms, gib)| Sample {
            at: Timestamp(ms),
            used_bytes: Size(gib << 30),
            total_bytes: Size(0),
        });
        let chart = Chart::new(&samples).unwrap();
        assert_eq!((chart.points.as_str(), chart.top), ("0.0,1000.0 250.0,500.0 1000.0,250.0", Size(4 << 30)));
        assert!(Chart::new(&samples[..1]).is_none());
    }
}
