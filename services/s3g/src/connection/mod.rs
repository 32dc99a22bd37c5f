//! The limits on client connections: how many each user may hold, and how slow one may be.

pub mod min_rate;
pub mod slots;
pub mod socket;
