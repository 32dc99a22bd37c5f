//! `ozone version`: what this build can read and do.

use std::path::PathBuf;

use anyhow::Context;
use ozone_core::version::Software;
use serde_json::json;

use crate::output::{Output, details};

#[derive(clap::Args)]
pub struct Args {
    /// Also write the JSON to this file.
    #[arg(long, value_name = "FILE")]
    write_to: Option<PathBuf>,
}

impl Args {
    pub fn run(self, output: Output) -> anyhow::Result<()> {
        let Software { hdds, om, client } = Software::RELEASE;
        let value = json!({"version": env!("CARGO_PKG_VERSION"), "hdds": hdds.0, "om": om.0, "client": client.0});
        if let Some(path) = self.write_to {
            std::fs::write(&path, value.to_string()).with_context(|| format!("cannot write {}", path.display()))?;
        }
        output.show(&value, |value| details(value, &["version", "hdds", "om", "client"]))
    }
}
