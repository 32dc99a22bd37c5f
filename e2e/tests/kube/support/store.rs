//! One OzoneCluster under test.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde_json::{Value, json};

use super::s3::{BUCKET, S3};
use super::tools::Call;
use super::{Namespace, eventually, image, text};

pub struct Store {
    pub namespace: Namespace,
    pub name: String,
}

/// The manifest of an OzoneCluster `demo` with as few pods as possible. The fields of `spec` override its own.
pub fn tiny(spec: Value) -> Value {
    let one = json!({"replicas": 1});
    let mut fields = json!({"image": image(), "scm": one, "om": one, "s3g": one});
    fields.as_object_mut().unwrap().extend(spec.as_object().unwrap().clone());
    json!({"apiVersion": "ozone-rs.dev/v1alpha1", "kind": "OzoneCluster", "metadata": {"name": "demo"}, "spec": fields})
}

impl Store {
    /// Applies the manifest in a new namespace.
    pub fn apply(manifest: impl ToString) -> Self {
        let namespace = Namespace::new();
        let applied = namespace.kubectl("apply -o json -f -").input(manifest).json();
        Self { namespace, name: text(&applied["metadata"]["name"]).to_owned() }
    }

    /// Applies the manifest, waits until the store is Ready, and creates the bucket that [`Self::write`] uses.
    #[track_caller]
    pub fn start(manifest: impl ToString) -> Self {
        let store = Self::apply(manifest);
        store.await_condition("Ready=True");
        store.s3().create_bucket().unwrap();
        store
    }

    pub fn object(&self) -> String {
        format!("ozonecluster/{}", self.name)
    }

    pub fn status(&self) -> Value {
        self.namespace.get(&self.object())["status"].clone()
    }

    #[track_caller]
    pub fn await_condition(&self, wanted: &str) -> String {
        self.namespace.await_condition(&self.object(), wanted)
    }

    /// Runs `disruption` on a ready store, and waits until the store has stopped being ready and is ready again.
    ///
    /// This compares the times of the condition's transitions, because an outage can be shorter than a poll.
    #[track_caller]
    pub fn recover_from(&self, disruption: impl FnOnce()) {
        let ready_since = || {
            let status = self.status();
            let mut conditions = status["conditions"].as_array().into_iter().flatten();
            let ready = conditions.find(|held| held["type"] == "Ready" && held["status"] == "True");
            ready.map(|held| held["lastTransitionTime"].clone()).ok_or_else(|| status.to_string())
        };
        let before = eventually("the store to be ready", ready_since);
        disruption();
        eventually("the store to be ready again", || match ready_since()? {
            since if since == before => Err(format!("it has been ready since {since}")),
            _ => Ok(()),
        });
    }

    /// Waits until Recon's pod is ready. The `Ready` condition does not cover Recon.
    pub fn await_recon(&self) {
        let ready = "wait --timeout=180s --for=jsonpath={.status.readyPods.recon}=1/1";
        self.namespace.kubectl(ready).arg(self.object()).run();
    }

    pub fn edit(&self, spec: Value) -> Call {
        self.namespace.patch(&self.object(), json!({"spec": spec}))
    }

    /// Edits the spec, and waits until the store is up to date and ready.
    #[track_caller]
    pub fn change(&self, spec: Value) {
        self.edit(spec).run();
        self.await_condition("UpToDate=True");
        self.await_condition("Ready=True");
    }

    /// Deletes the OzoneCluster, and waits for its pods to go.
    pub fn delete(&self) {
        self.namespace.kubectl("delete").arg(self.object()).run();
        self.namespace.await_none("pods,statefulsets,deployments,services,poddisruptionbudgets");
    }

    pub fn secret(&self, suffix: &str, key: &str) -> String {
        let secret = self.namespace.get(&format!("secret/{}-{suffix}", self.name));
        String::from_utf8(BASE64_STANDARD.decode(text(&secret["data"][key])).unwrap()).unwrap()
    }

    pub fn pod_uids(&self) -> Vec<(String, Value)> {
        self.namespace.metadata("pods", "uid")
    }

    /// Runs `script` with bash in the pod `<name>-<pod>`.
    pub fn shell(&self, pod: &str, script: &str) -> Call {
        self.namespace.kubectl(&format!("exec {}-{pod} -- bash -euc", self.name)).arg(script)
    }

    /// Runs `ozone <words> --json` in an SCM's pod.
    #[track_caller]
    pub fn ozone(&self, words: &str) -> Value {
        self.shell("scm-0", &format!("ozone {words} --json")).json()
    }

    pub fn container_of(&self, key: &str) -> u64 {
        self.ozone(&format!("key info {BUCKET}/{key}"))["blocks"][0]["container"].as_u64().unwrap()
    }

    pub fn s3(&self) -> S3 {
        S3::connect(self)
    }

    /// Stores random bytes, and returns them.
    #[track_caller]
    pub fn write(&self, key: &str, length: usize) -> Bytes {
        let mut body = vec![0; length];
        rand::fill(&mut body[..]);
        let body = Bytes::from(body);
        self.s3().put(key, &body).unwrap();
        body
    }

    #[track_caller]
    pub fn assert_holds(&self, key: &str, body: &Bytes) {
        assert!(self.s3().get(key).unwrap() == body, "{key} came back changed");
    }
}
