//! The errors that choose the exit code of the process.

/// A failure that has an exit code other than 1.
#[derive(Debug)]
pub enum Exit {
    Usage(String),
    DataLost(String),
}

impl std::fmt::Display for Exit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Usage(message) | Self::DataLost(message)) = self;
        f.write_str(message)
    }
}

impl std::error::Error for Exit {}
