//! Follows objects through the API server's watch, so that no state is missed, however short.

use std::collections::BTreeMap;
use std::io::BufReader;
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, channel};

use serde_json::Value;

use super::{Namespace, Store, eventually, text};

const ROLE: &str = "ozone-rs.dev/role";

/// A running `kubectl get --watch`, and the events that it prints.
pub struct Watch {
    kubectl: Child,
    pub events: Receiver<Value>,
}

impl Watch {
    pub fn start(namespace: &Namespace, kind: &str) -> Self {
        let mut call = namespace.kubectl(&format!("get {kind} --watch --output-watch-events -o json"));
        let mut kubectl = call.command.stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(kubectl.stdout.take().unwrap());
        let (sender, events) = channel();
        std::thread::spawn(move || {
            let stream = serde_json::Deserializer::from_reader(output).into_iter::<Value>();
            stream.map_while(Result::ok).try_for_each(|event| sender.send(event))
        });
        Self { kubectl, events }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        drop(self.kubectl.kill().and_then(|()| self.kubectl.wait()));
    }
}

/// What happened to a store's pods over some time.
#[derive(Debug, Default)]
pub struct History {
    /// The role and the image of each pod that was created.
    pub made: Vec<(String, String)>,
    /// For each role, the lowest number of pods that were ready and not terminating at any time.
    pub fewest_up: BTreeMap<String, usize>,
}

impl History {
    /// The order in which pods with this image were created, grouped by role, such as `3 scm, 1 recon`.
    pub fn order(&self, image: &str) -> String {
        let roles: Vec<_> = self.made.iter().filter(|made| made.1 == image).map(|made| &made.0).collect();
        roles.chunk_by(|a, b| a == b).map(|run| format!("{} {}", run.len(), run[0])).collect::<Vec<_>>().join(", ")
    }
}

/// Watches a store's pods, and records their [`History`].
pub struct Pods<'a> {
    store: &'a Store,
    watch: Watch,
    /// For each pod's uid, its role and whether it is up.
    known: BTreeMap<String, (String, bool)>,
}

impl<'a> Pods<'a> {
    pub fn watch(store: &'a Store) -> Self {
        store.await_recon();
        let watch = Watch::start(&store.namespace, &format!("pods -l {ROLE}"));
        let mut pods = Self { store, watch, known: BTreeMap::new() };
        pods.history();
        pods
    }

    /// Returns what has happened to the pods since the last call.
    pub fn history(&mut self) -> History {
        let mut history = History::default();
        eventually("the watch to catch up", || {
            let now = self.store.namespace.metadata(&format!("pods -l {ROLE}"), "uid");
            while let Ok(event) = self.watch.events.try_recv() {
                self.note(&event, &mut history);
            }
            let is_caught_up =
                now.len() == self.known.len() && now.iter().all(|(_, uid)| self.known.contains_key(text(uid)));
            if is_caught_up { Ok(()) } else { Err(format!("{now:?} is not {:?}", self.known)) }
        });
        history
    }

    fn note(&mut self, event: &Value, history: &mut History) {
        let pod = &event["object"];
        let uid = text(&pod["metadata"]["uid"]);
        let role = text(&pod["metadata"]["labels"][ROLE]);
        let mut conditions = pod["status"]["conditions"].as_array().into_iter().flatten();
        let ready = conditions.any(|held| held["type"] == "Ready" && held["status"] == "True");
        self.known.insert(uid.to_owned(), (role.to_owned(), ready && pod["metadata"]["deletionTimestamp"].is_null()));
        match text(&event["type"]) {
            "ADDED" => history.made.push((role.to_owned(), text(&pod["spec"]["containers"][0]["image"]).to_owned())),
            "DELETED" => drop(self.known.remove(uid)),
            _ => {}
        }
        let up = self.known.values().filter(|(other, up)| other == role && *up).count();
        let fewest = history.fewest_up.entry(role.to_owned()).or_insert(up);
        *fewest = up.min(*fewest);
    }
}
