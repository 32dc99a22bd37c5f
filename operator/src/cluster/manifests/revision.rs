//! The revision of a process, which says from which spec its pod was made. A process with another revision than the
//! spec's is replaced, so every later version of the operator must compute the same one.

use serde_json::Value;

use super::container::{VOLUMES_VARIABLE, container_name};
use super::digest;
use crate::names::{COMBINED, ROLE_LABEL, Role};
use crate::resources::PodSet;

/// The pod annotation that holds the digest.
pub const DIGEST: &str = "ozone-rs.dev/revision";

#[derive(Clone, Debug, PartialEq)]
pub struct Revision {
    /// A digest of the parts of the spec that shape the pod.
    pub digest: String,
    /// How many volumes a datanode has, and 0 for the other roles.
    pub datanode_volumes: u16,
    /// The container's image in a combined pod. There the digest leaves the image out, as each container has its own.
    pub own_image: Option<String>,
}

impl Revision {
    /// The revision that the spec asks for.
    pub fn wanted(set: PodSet<'_>, image: &str) -> Self {
        let datanode_volumes = set.datanodes().map_or(0, |datanodes| datanodes.volumes);
        if !set.is_combined() {
            return Self { digest: set_digest(set, image), datanode_volumes, own_image: None };
        }
        let digests: Vec<_> = set.in_same_pods().into_iter().map(|set| set_digest(set, "")).collect();
        Self { digest: digest(&digests), datanode_volumes, own_image: Some(image.to_owned()) }
    }

    /// The revision of the role's process in a pod or a pod template.
    pub fn of(pod: &Value, role: Role) -> Self {
        let is_combined = pod["metadata"]["labels"][ROLE_LABEL] == COMBINED;
        let container = named(&pod["spec"]["containers"], container_name(role, is_combined));
        let folders = named(&container["env"], VOLUMES_VARIABLE)["value"].as_str();
        Self {
            digest: pod["metadata"]["annotations"][DIGEST].as_str().unwrap_or_default().to_owned(),
            datanode_volumes: folders.map_or(0, |folders| folders.split(',').count().try_into().unwrap_or(u16::MAX)),
            own_image: container["image"].as_str().filter(|_| is_combined).map(str::to_owned),
        }
    }

    /// Whether a new image for the container is all that it takes to reach `wanted`.
    pub fn lacks_only_the_image_of(&self, wanted: &Self) -> bool {
        self.own_image.is_some() && self.digest == wanted.digest && self.datanode_volumes == wanted.datanode_volumes
    }
}

fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array().into_iter().flatten().find(|item| item["name"] == name).unwrap_or(&Value::Null)
}

/// Each later field of the spec is folded in only when it is set, which keeps the digests of older specs.
fn set_digest(set: PodSet<'_>, image: &str) -> String {
    let spec = &set.cluster.spec;
    let image = (image, spec.image_pull_policy, &spec.image_pull_secrets);
    let anti_affinity = set.role.is_stateful().then_some(spec.anti_affinity);
    let shape = (image, &spec.settings, anti_affinity, set.options());
    let https = spec.https(set.role).map(|https| (&https.secret_name, https.allow_http));
    // Recon reads the admin's key only when it starts, so a rotation of that key changes its revision.
    let admin_key = if set.role == Role::Recon { spec.rotation.admin_key } else { 0 };
    let first = match (https, admin_key) {
        (None, 0) => digest(&shape),
        extras => digest(&(shape, extras)),
    };
    let rack_label = spec.rack_label.as_ref().filter(|_| set.role == Role::Datanode);
    let stop_seconds = spec.s3g.stop_seconds.filter(|_| set.role == Role::Gateway);
    let second = match (rack_label, stop_seconds) {
        (None, None) => first,
        extras => digest(&(first, extras)),
    };
    match spec.key_service(set.role) {
        None => second,
        Some(key_service) => digest(&(second, key_service)),
    }
}
