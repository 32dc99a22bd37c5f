//! Parses Kubernetes quantities, such as `500m` and `10Gi`.

pub fn parse_quantity(text: &str) -> Option<f64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text.strip_prefix(number)?;
    let power = |units: [&str; 7]| units.iter().zip(0..).find(|(known, _)| **known == unit).map(|(_, power)| power);
    let decimal = power(["m", "", "k", "M", "G", "T", "P"]).map(|power| 1000f64.powi(power - 1));
    let binary = power(["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]).map(|power| 1024f64.powi(power));
    Some(number.parse::<f64>().ok()? * decimal.or(binary)?)
}

/// Whether `amount` is less than `other` by more than rounding. The API server rewrites `4.1G` as `4100M`, and the two
/// do not parse to the same number.
pub fn is_less(amount: f64, other: f64) -> bool {
    amount < other * (1.0 - 1e-9)
}
