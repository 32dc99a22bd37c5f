//! What a spec may say about one role's pods and volumes.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Toleration;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::KubeSchema;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The user and group that the image is built for.
const USER: u32 = 65532;

/// A part of a pod that is passed on to Kubernetes as it is.
pub type Object = BTreeMap<String, Value>;

/// A field added here must be left out of the JSON when it is unset, or every pod would count as outdated.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(description = "")]
pub struct PodOptions {
    /// The container's requests and limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// Labels that a node must have to run these pods.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 32))]
    pub node_selector: BTreeMap<String, String>,
    /// Taints that these pods tolerate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub tolerations: Vec<Toleration>,
    /// As in a pod. A `podAntiAffinity` here replaces the one that `spec.antiAffinity` makes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub affinity: Option<Object>,
    /// Further labels for these pods.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    pub labels: BTreeMap<String, String>,
    /// Further annotations for these pods.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    pub annotations: BTreeMap<String, String>,
    /// The pods' priority class.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub priority_class_name: Option<String>,
    /// As in a pod. A constraint without a `labelSelector` selects these pods.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "objects")]
    pub topology_spread_constraints: Vec<Object>,
    /// The pods' service account. Its token is not mounted, since the store never calls Kubernetes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub service_account_name: Option<String>,
    /// Fields of the pod's `securityContext`. Each replaces the operator's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub pod_security_context: Option<Object>,
    /// Fields of the container's `securityContext`. Each replaces the operator's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub security_context: Option<Object>,
    /// Further environment variables, as in a container. Of those that start with `OZONE_`, only `OZONE_LOG` is allowed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "variables")]
    pub extra_env: Vec<Object>,
    /// Further volumes, as in a pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "volumes")]
    pub extra_volumes: Vec<Object>,
    /// Where the container mounts `extraVolumes`, as in a container's `volumeMounts`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "volumes")]
    pub extra_volume_mounts: Vec<Object>,
}

/// What differs among distributions of Kubernetes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Platform {
    /// Whether each namespace has its own user ids, as on OpenShift, so that a pod must not name any.
    pub assigns_user_ids: bool,
}

impl PodOptions {
    /// The pod's `securityContext`.
    pub fn pod_security(&self, platform: Platform) -> Value {
        let mut context = json!({
            "runAsNonRoot": true,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        for field in ["runAsUser", "runAsGroup", "fsGroup"].into_iter().filter(|_| !platform.assigns_user_ids) {
            context[field] = json!(USER);
        }
        with_fields(context, self.pod_security_context.as_ref())
    }

    /// The container's `securityContext`.
    pub fn container_security(&self) -> Value {
        let context = json!({
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        });
        with_fields(context, self.security_context.as_ref())
    }
}

fn with_fields(mut object: Value, fields: Option<&Object>) -> Value {
    for (name, value) in fields.into_iter().flatten() {
        object[name] = value.clone();
    }
    object
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct Resources {
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "amounts")]
    pub requests: BTreeMap<String, Quantity>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "amounts")]
    pub limits: BTreeMap<String, Quantity>,
}

/// A schema that accepts any object. The full schemas, repeated for each role, would make the definition too large.
/// Kubernetes validates the object in the dry run of a pod.
fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

fn objects(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "array", "maxItems": 16, "items": any_object(generator)})
}

/// The schema of a list of objects whose `name` must meet a rule.
fn named_objects(rule: &str, message: &str) -> Schema {
    let name = json!({
        "description": "The name.",
        "type": "string",
        "maxLength": 253,
        "x-kubernetes-validations": [{"rule": rule, "message": message}],
    });
    let item = json!({
        "type": "object",
        "required": ["name"],
        "properties": {"name": name},
        "x-kubernetes-preserve-unknown-fields": true,
    });
    json_schema!({"type": "array", "maxItems": 64, "items": item})
}

fn variables(_: &mut SchemaGenerator) -> Schema {
    named_objects("!self.startsWith('OZONE_') || self == 'OZONE_LOG'", "the operator sets this variable")
}

fn volumes(_: &mut SchemaGenerator) -> Schema {
    named_objects(
        "!self.matches('^(data[0-9]*|scm|om|https|place|token(-.*)?)$')",
        "the operator uses this name for a volume of its own",
    )
}

fn amounts(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "description": "Amounts by resource, such as `cpu: 500m` or `memory: 2Gi`.",
        "type": "object",
        "maxProperties": 16,
        "additionalProperties": {
            "x-kubernetes-int-or-string": true,
            "pattern": r"^[0-9]{1,18}(\.[0-9]{1,3})?(m|k|[MGTP]|[KMGTP]i)?$",
        },
    })
}

/// The volume that each pod claims.
#[derive(Clone, Debug, Deserialize, KubeSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("has(self.storageClassName) ? has(oldSelf.storageClassName) && \
    self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)")
    .message("the storage class cannot be changed"))]
pub struct Storage {
    /// The size of each volume, at least 256Mi. Raising it expands the claims. Lowering it calls off an expansion that
    /// has not happened, and shrinks no volume.
    #[serde(default = "default_size")]
    #[schemars(length(max = 32))]
    #[x_kube(validation = Rule::new("isQuantity(self)")
        .message("has no valid unit: write Mi, Gi, Ti, M, G or T, in this letter case and without a B, such as 10Gi"))]
    #[x_kube(validation = Rule::new("!isQuantity(self) || !quantity(self).isLessThan(quantity('256Mi'))")
        .message("must be a size of at least 256Mi, such as 10Gi"))]
    pub size: String,
    /// Unset, the default class is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
}

fn default_size() -> String {
    "10Gi".to_owned()
}

impl Default for Storage {
    fn default() -> Self {
        Self { size: default_size(), storage_class_name: None }
    }
}
