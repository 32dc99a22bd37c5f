//! The operator's Helm release. Tests share it, and a test that disturbs it takes it exclusively.

use std::path::Path;
use std::sync::{Once, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use serde_json::Value;

use super::namespace::{PREFIX, create_restricted};
use super::tools::Call;
use super::{eventually, helm, image, kubectl, repository, text};

static USERS: RwLock<()> = RwLock::new(());
static INSTALLED: Once = Once::new();

/// Exclusive use of the operator. Dropping it restores the default release.
pub struct Operator {
    _alone: RwLockWriteGuard<'static, ()>,
}

fn namespace() -> String {
    format!("{PREFIX}operator")
}

fn install(chart: &Path, flags: &str) -> Call {
    let words = format!("upgrade --install ozone-operator --namespace {} --reset-values", namespace());
    helm(&format!("{words} --set-string=image={} {flags}", image())).arg(chart)
}

fn await_pods(count: u64) {
    eventually("the operator's pods", || {
        let deployment = Operator::kubectl("get deployment ozone-operator -o json").json();
        let status = &deployment["status"];
        let counts = ["updatedReplicas", "readyReplicas"].map(|field| status[field].as_u64().unwrap_or(0));
        let done = status["observedGeneration"] == deployment["metadata"]["generation"] && counts == [count; 2];
        if done && Operator::pods().len() as u64 == count { Ok(()) } else { Err(status.to_string()) }
    });
}

fn install_once() {
    INSTALLED.call_once(|| {
        create_restricted(&namespace());
        // Users install the package, which holds only what Helm takes from the folder.
        let folder = tempfile::tempdir().unwrap();
        helm("package --destination").arg(folder.path()).arg(Operator::chart()).run();
        install(&folder.path().join(concat!("ozone-operator-", env!("CARGO_PKG_VERSION"), ".tgz")), "").run();
        await_pods(1);
    });
}

impl Operator {
    pub fn shared() -> RwLockReadGuard<'static, ()> {
        install_once();
        USERS.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn exclusive() -> Self {
        install_once();
        Self { _alone: USERS.write().unwrap_or_else(PoisonError::into_inner) }
    }

    pub fn chart() -> std::path::PathBuf {
        repository().join("charts/ozone-operator")
    }

    pub fn kubectl(words: &str) -> Call {
        kubectl(&format!("--namespace {} {words}", namespace()))
    }

    pub fn service_account() -> String {
        format!("system:serviceaccount:{}:ozone-operator", namespace())
    }

    pub fn pods() -> Vec<Value> {
        Self::kubectl("get pods -o json").json()["items"].as_array().unwrap().clone()
    }

    /// Kills the operator, whatever it is doing. Its Deployment starts another.
    pub fn kill() {
        Self::kubectl("delete pods --all --force --grace-period=0").run();
    }

    /// Upgrades the Helm release, and waits until exactly `replicas` of its new pods run.
    pub fn upgrade(&self, chart: &Path, replicas: u64, flags: &str) {
        install(chart, &format!("--set replicas={replicas} {flags}")).run();
        await_pods(replicas);
    }

    pub fn uninstall(&self) {
        helm(&format!("uninstall ozone-operator --wait --namespace {}", namespace())).run();
    }

    /// The metric `ozone_operator_<name>` of each pod that answers.
    pub fn metric(&self, name: &str) -> Vec<(String, u64)> {
        let read = |pod: &Value| {
            let pod = text(&pod["metadata"]["name"]);
            let path = format!("/api/v1/namespaces/{}/pods/{pod}:9870/proxy/metrics", namespace());
            let metrics = kubectl("get --raw").arg(path).attempt().ok()?;
            let value = metrics.lines().find_map(|line| line.strip_prefix(&format!("ozone_operator_{name} ")));
            Some((pod.to_owned(), value.expect("the metric is exported").parse().unwrap()))
        };
        Self::pods().iter().filter_map(read).collect()
    }

    /// Waits until the only operator has made two more reconcile passes, so that at least one began after this call.
    pub fn await_passes(&self) {
        let passes = || self.metric("passes_total")[0].1;
        let before = passes();
        eventually("two passes", || if passes() >= before + 2 { Ok(()) } else { Err("too few".to_owned()) });
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        let restored = install(&Self::chart(), "--force-conflicts").attempt();
        if std::thread::panicking() {
            eprintln!("--- operator\n{:?}", Self::kubectl("logs deployment/ozone-operator --tail 40").attempt());
        } else {
            restored.unwrap();
            await_pods(1);
        }
    }
}
