//! A store's ClusterUpgrade.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::watch::Watch;
use super::{Store, example, text};

/// How long a whole rollout may take.
const DEADLINE: Duration = Duration::from_secs(900);

/// The image of the last build with the previous format version.
pub fn previous_image() -> String {
    std::env::var("OZONE_PREVIOUS_IMAGE")
        .expect("OZONE_PREVIOUS_IMAGE names the second image; `make test-kube` sets it")
}

/// An image of this build whose OM exits at once.
pub fn crashing_image() -> String {
    std::env::var("OZONE_CRASHING_IMAGE").expect("OZONE_CRASHING_IMAGE names the third image; `make test-kube` sets it")
}

/// Edits a store's ClusterUpgrade, and follows its status.
pub struct Upgrade<'a> {
    store: &'a Store,
    watch: Watch,
    generation: Value,
}

impl<'a> Upgrade<'a> {
    pub const OBJECT: &'static str = "clusterupgrade/demo";

    /// Applies the example ClusterUpgrade, which has manual finalization, with the image that the store already runs.
    pub fn create(store: &'a Store) -> Self {
        store.namespace.apply(example("upgrade.yaml").replace("ozone-rs:0.2.0", &previous_image()));
        let mut upgrade =
            Self { store, watch: Watch::start(&store.namespace, "clusterupgrades"), generation: json!(1) };
        upgrade.until("Complete");
        upgrade
    }

    pub fn edit(&mut self, spec: Value) -> &mut Self {
        let edited = self.store.namespace.patch(&format!("{} -o json", Self::OBJECT), json!({"spec": spec})).json();
        self.generation = edited["metadata"]["generation"].clone();
        self
    }

    /// Waits until the phase and the role, such as `Upgrading om`, start with `wanted`. Returns the status.
    #[track_caller]
    pub fn until(&mut self, wanted: &str) -> Value {
        self.follow(wanted, |_| {})
    }

    /// Waits like [`Self::until`], and calls `on_step` as each phase or role begins.
    #[track_caller]
    pub fn follow(&mut self, wanted: &str, mut on_step: impl FnMut(&str)) -> Value {
        let deadline = Instant::now() + DEADLINE;
        let mut last = String::new();
        let mut status = Value::Null;
        while let Ok(event) = self.watch.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            status = event["object"]["status"].clone();
            if status["observedGeneration"] != self.generation {
                continue;
            }
            let step = format!("{} {}", text(&status["phase"]), status["role"].as_str().unwrap_or_default());
            if step.starts_with(wanted) {
                return status;
            }
            assert!(!step.starts_with("Refused"), "waited for {wanted}: {status}");
            if step != last {
                on_step(step.trim_end());
                last = step;
            }
        }
        panic!("gave up waiting for the upgrade to be {wanted}: {status}");
    }
}
