//! A store's ClusterUpgrade.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::watch::Watch;
use super::{Store, example, text};

/// For a whole rollout.
const DEADLINE: Duration = Duration::from_secs(900);

/// The last build of the format version before this one.
pub fn previous_image() -> String {
    std::env::var("OZONE_PREVIOUS_IMAGE")
        .expect("OZONE_PREVIOUS_IMAGE names the second image; `make test-kube` sets it")
}

/// This build, but its OM exits at once.
pub fn crashing_image() -> String {
    std::env::var("OZONE_CRASHING_IMAGE").expect("OZONE_CRASHING_IMAGE names the third image; `make test-kube` sets it")
}

pub struct Upgrade<'a> {
    store: &'a Store,
    watch: Watch,
    generation: Value,
}

impl<'a> Upgrade<'a> {
    pub const OBJECT: &'static str = "clusterupgrade/demo";

    /// Applies the example, which finalizes by hand, with the image that the store runs.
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

    /// Also calls `on_step` as each phase or role begins.
    #[track_caller]
    pub fn follow(&mut self, wanted: &str, mut on_step: impl FnMut(&str)) -> Value {
        let (deadline, mut last, mut status) = (Instant::now() + DEADLINE, String::new(), Value::Null);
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
