//! A namespace for one test. It enforces the `restricted` Pod Security level, and is deleted when the test ends.

use serde_json::{Value, json};

use super::tools::Call;
use super::{eventually, kubectl, text};

pub const PREFIX: &str = "ozone-e2e-";

pub struct Namespace {
    pub name: String,
}

pub fn create_restricted(name: &str) {
    let metadata = json!({"name": name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
    kubectl("apply -f -").input(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).run();
}

impl Namespace {
    pub fn new() -> Self {
        let name = format!("{PREFIX}{}", hex::encode(rand::random::<[u8; 4]>()));
        create_restricted(&name);
        Self { name }
    }

    pub fn kubectl(&self, words: &str) -> Call {
        kubectl(&format!("--namespace {} {words}", self.name))
    }

    #[track_caller]
    pub fn get(&self, object: &str) -> Value {
        self.kubectl(&format!("get {object} -o json")).json()
    }

    #[track_caller]
    pub fn list(&self, kinds: &str) -> Vec<Value> {
        self.get(kinds)["items"].as_array().unwrap().clone()
    }

    /// The name and one metadata field of each object of these kinds.
    pub fn metadata(&self, kinds: &str, field: &str) -> Vec<(String, Value)> {
        let entry = |object: &Value| (text(&object["metadata"]["name"]).to_owned(), object["metadata"][field].clone());
        self.list(kinds).iter().map(entry).collect()
    }

    #[track_caller]
    pub fn apply(&self, manifest: impl ToString) {
        self.kubectl("apply -f -").input(manifest).run();
    }

    pub fn patch(&self, object: &str, patch: Value) -> Call {
        self.kubectl(&format!("patch {object} --type merge -p")).arg(patch.to_string())
    }

    /// Waits until `object` has the condition `wanted`, such as `Ready=True Serving`, for its current generation.
    /// Returns the condition's message.
    #[track_caller]
    pub fn await_condition(&self, object: &str, wanted: &str) -> String {
        eventually(&format!("{object} to be {wanted}"), || {
            let object = self.get(object);
            let conditions = object["status"]["conditions"].as_array().into_iter().flatten();
            let mut current = conditions.filter(|held| held["observedGeneration"] == object["metadata"]["generation"]);
            let shown =
                |held: &Value| format!("{}={} {}", text(&held["type"]), text(&held["status"]), text(&held["reason"]));
            let found = current.find(|held| shown(held).starts_with(wanted));
            found.map(|held| text(&held["message"]).to_owned()).ok_or_else(|| object["status"].to_string())
        })
    }

    #[track_caller]
    pub fn await_event(&self, type_: &str, reason: &str) {
        eventually(&format!("the Event {reason}"), || {
            let events = self.list(&format!("events --field-selector type={type_},reason={reason}"));
            if events.is_empty() { Err("there is none".to_owned()) } else { Ok(()) }
        });
    }

    #[track_caller]
    pub fn await_none(&self, kinds: &str) {
        eventually(&format!("the {kinds} to go"), || match self.metadata(kinds, "deletionTimestamp") {
            left if left.is_empty() => Ok(()),
            left => Err(format!("{left:?}")),
        });
    }

    fn show(&self) {
        for words in
            ["get pods,pvc -o wide", "get ozone -o yaml", "events", "logs -l ozone-rs.dev/role --prefix --tail 25"]
        {
            eprintln!("--- kubectl {words}\n{}", self.kubectl(words).attempt().unwrap_or_else(|complaint| complaint));
        }
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.show();
        }
        // Deleting the resources first spares the next test a wait for the namespace's controller.
        for words in ["delete ozone --all --wait=false", &format!("delete namespace {} --wait=false", self.name)] {
            drop(self.kubectl(words).attempt());
        }
    }
}
