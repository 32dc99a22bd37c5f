//! Runs kubectl and Helm against the one cluster that `OZONE_KUBECONFIG` names, and waits on conditions.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

const DEADLINE: Duration = Duration::from_secs(180);
/// The shortest and the longest pause between polls. Each poll starts a kubectl, which takes CPU time from the stores,
/// so a long wait polls less often.
const POLL: (Duration, Duration) = (Duration::from_millis(400), Duration::from_secs(2));
const DEFAULT_IMAGE: &str = concat!("ozone-rs:", env!("CARGO_PKG_VERSION"));

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn image() -> String {
    std::env::var("OZONE_IMAGE").unwrap_or_else(|_| DEFAULT_IMAGE.to_owned())
}

/// The text of a file in `examples/`, with the image under test.
pub fn example(file: &str) -> String {
    std::fs::read_to_string(repository().join("examples").join(file)).unwrap().replace(DEFAULT_IMAGE, &image())
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

/// Polls until `probe` returns `Ok`. At the deadline it panics with the last error.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Result<T, String>) -> T {
    let begun = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(last) => assert!(begun.elapsed() < DEADLINE, "gave up waiting for {what}: {last}"),
        }
        std::thread::sleep((begun.elapsed() / 8).clamp(POLL.0, POLL.1));
    }
}

/// A kubectl or Helm command that has not run yet.
#[must_use]
pub struct Call {
    pub command: Command,
    input: String,
}

/// Builds a kubectl command. `words` is split at spaces.
pub fn kubectl(words: &str) -> Call {
    Call::new("kubectl", words)
}

pub fn helm(words: &str) -> Call {
    Call::new("helm", words)
}

impl Call {
    fn new(program: &str, words: &str) -> Self {
        let config = std::env::var_os("OZONE_KUBECONFIG").filter(|path| !path.is_empty());
        let config = config.expect("these tests need OZONE_KUBECONFIG; `make test-kube` starts a cluster and sets it");
        let mut command = Command::new(program);
        // Helm's environment variables would override the kubeconfig file.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("HELM_")) {
            command.env_remove(name);
        }
        command.env("KUBERC", "off").arg("--kubeconfig").arg(config).args(words.split_whitespace());
        Self { command, input: String::new() }
    }

    pub fn arg(mut self, argument: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn input(self, input: impl ToString) -> Self {
        Self { input: input.to_string(), ..self }
    }

    /// Runs the command. Returns its stdout on success, and its stderr and stdout on failure.
    pub fn attempt(mut self) -> Result<String, String> {
        let mut child =
            self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(self.input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let out = String::from_utf8_lossy(&output.stdout);
        let errors = String::from_utf8_lossy(&output.stderr);
        if output.status.success() { Ok(out.into_owned()) } else { Err(format!("{errors}{out}")) }
    }

    #[track_caller]
    pub fn run(self) -> String {
        let shown = format!("{:?}", self.command);
        match self.attempt() {
            Ok(output) => output,
            Err(complaint) => panic!("{shown} failed: {complaint}"),
        }
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.run()).unwrap()
    }

    #[track_caller]
    pub fn assert_refused(self, cause: &str) {
        let shown = format!("{:?} with {:?}", self.command, self.input);
        match self.attempt() {
            Ok(output) => panic!("{shown} was accepted: {output}"),
            Err(complaint) => assert!(complaint.contains(cause), "{shown} was refused without {cause:?}: {complaint}"),
        }
    }
}
