//! One statement of a policy: how it is read, and whether it applies to a request.

use crate::action::{Action, ActionSet, Scope};
use crate::condition::Condition;
use crate::error::{Refusal, quoted};
use crate::extent::{Extent, Unknown};
use crate::json::Node;
use crate::key::{Key, PREFIX};
use crate::pattern::{Pattern, Variables, tokens};
use crate::principal::Principals;
use crate::request::Request;
use crate::resource::Resource;

const FIELDS: [&str; 9] =
    ["Sid", "Effect", "Principal", "NotPrincipal", "Action", "NotAction", "Resource", "NotResource", "Condition"];

/// The services that policies for S3 commonly mention too. Iceberg catalogs add KMS's actions to a session's policy,
/// for example. No request to this store is one of their actions.
const NEIGHBOUR_SERVICES: &[&str] = &["glue", "kms", "s3-object-lambda", "s3-outposts", "s3express", "s3tables", "sts"];

/// What a policy is attached to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    /// The bucket of this name.
    Bucket(&'a str),
    /// A user, a group or a session.
    Identity,
}

/// What a statement does to the requests that it applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Allow,
    Deny,
}

#[derive(Debug)]
enum Callers {
    /// Whoever has the policy.
    Holder,
    Among(Principals),
    AllBut(Principals),
}

#[derive(Debug)]
pub(crate) struct Statement {
    /// The statement's place in its policy, from 1.
    pub number: usize,
    pub sid: Option<String>,
    pub effect: Effect,
    actions: ActionSet,
    callers: Callers,
    resources: Vec<Resource>,
    has_not_resource: bool,
    /// The actions for which `BUCKET/*` stands for the bucket too, and those buckets.
    through_objects: Option<(ActionSet, Vec<Resource>)>,
    conditions: Vec<Condition>,
}

/// A field that has a `Not` form, in the form that the statement uses.
#[derive(Clone, Copy)]
struct Field<'a> {
    node: &'a Node,
    name: &'static str,
    is_not: bool,
}

impl<'a> Field<'a> {
    fn either(name: &'static str, plain: Option<&'a Node>, not: Option<&'a Node>) -> Result<Option<Self>, Refusal> {
        match (plain, not) {
            (Some(_), Some(not)) => Err(not.refuse(format!("a statement cannot have both {name} and Not{name}"))),
            _ => Ok(plain.or(not).map(|node| Self { node, name, is_not: not.is_some() })),
        }
    }

    fn read<T>(self, parse: impl FnOnce(&Node) -> Result<T, Refusal>) -> Result<T, Refusal> {
        parse(self.node).map_err(|refusal| self.blame(refusal))
    }

    fn refuse(self, reason: &str) -> Refusal {
        self.blame(self.node.refuse(reason))
    }

    fn blame(self, refusal: Refusal) -> Refusal {
        refusal.within(&format!("{}{}", if self.is_not { "Not" } else { "" }, self.name))
    }
}

impl Statement {
    /// Parses a statement. It returns `None` for one that is only about other services than this store.
    pub fn parse(node: &Node, number: usize, kind: Kind<'_>, variables: Variables) -> Result<Option<Self>, Refusal> {
        let [sid, effect, principal, not_principal, action, not_action, resource, not_resource, condition] =
            node.fields(FIELDS)?;
        let missing = |name: &str| node.refuse(format!("the statement has no {name}"));
        let sid = sid.map(Node::string).transpose().map_err(|refusal| refusal.within("Sid"))?;
        let effect =
            parse_effect(effect.ok_or_else(|| missing("Effect"))?).map_err(|refusal| refusal.within("Effect"))?;
        let callers = match (Field::either("Principal", principal, not_principal)?, kind) {
            (Some(field), _) => parse_callers(field, effect, kind)?,
            (None, Kind::Identity) => Callers::Holder,
            (None, Kind::Bucket(_)) => return Err(missing("Principal, which a bucket's policy needs")),
        };
        let action = Field::either("Action", action, not_action)?.ok_or_else(|| missing("Action"))?;
        let (actions, spelled_out) = parse_actions(action, effect, kind)?;
        if actions == ActionSet::NONE || matches!(&callers, Callers::Among(principals) if !principals.can_match()) {
            return Ok(None);
        }

        let resource = Field::either("Resource", resource, not_resource)?.ok_or_else(|| missing("Resource"))?;
        let bucket = if let Kind::Bucket(bucket) = kind { Some(bucket) } else { None };
        let resources = resource.read(|node| node.each_string(|text| Resource::parse(text, bucket, variables)))?;
        let resources: Vec<_> = resources.into_iter().flatten().collect();
        if bucket.is_some() && effect == Effect::Deny && !resource.is_not && !can_meet(&actions, &resources) {
            return Err(resource.refuse(
                "none of the actions applies to these resources, so nothing would be denied; actions on objects need \
                 BUCKET/KEY or BUCKET/*, and those on a bucket need BUCKET",
            ));
        }
        // In a user's policy, MinIO takes BUCKET/* for the bucket too, and AWS does not. The two readings are told
        // apart where a statement spells out an action on buckets, yet names no bucket: only MinIO's makes sense.
        let is_for_minio = bucket.is_none() && !resource.is_not && !resources.iter().any(Resource::can_be_bucket);
        let through_objects = is_for_minio.then(|| {
            let on_buckets = ActionSet::matching(|action| spelled_out.contains(action) && !action.is_on_object());
            (on_buckets, resources.iter().filter_map(Resource::whole_bucket).collect())
        });

        let conditions = condition.map(|node| Condition::parse_all(node, &actions, variables));
        Ok(Some(Self {
            number,
            sid: sid.filter(|sid| !sid.is_empty()).map(str::to_owned),
            effect,
            actions,
            callers,
            resources,
            has_not_resource: resource.is_not,
            through_objects,
            conditions: conditions.transpose().map_err(|refusal| refusal.within("Condition"))?.unwrap_or_default(),
        }))
    }

    /// Returns whether the statement applies to `request`, whose resource is `path`.
    pub fn applies(&self, request: &Request<'_>, path: &str) -> bool {
        self.actions.contains(request.action)
            && self.is_about_caller(request)
            && self.is_about_resource(request, path)
            && self.conditions.iter().all(|condition| condition.holds(request))
    }

    /// Returns to how many of the requests that `request` stands for the statement applies. Their action must be one on
    /// objects.
    pub fn extent(&self, request: &Request<'_>, path: &str, unknown: &Unknown<'_>) -> Extent {
        if !self.actions.contains(request.action) || !self.is_about_caller(request) {
            return Extent::Never;
        }
        let is_unknown = |key: &Key| key.is_among(unknown, request);
        let of_resource = self.resource_extent(request, path, unknown.key_is_prefix, &is_unknown);
        self.conditions.iter().map(|condition| condition.extent(request, &is_unknown)).fold(of_resource, Extent::min)
    }

    /// Returns whether the statement may treat the request better at the path `to` than at `from`. The answer holds
    /// whoever makes the request, and whatever values the condition keys have.
    pub fn may_favour(&self, request: &Request<'_>, [from, to]: [&str; 2], are_prefixes: bool) -> bool {
        if !self.actions.contains(request.action) {
            return false;
        }
        if !request.action.is_on_object() {
            return self.depends_on_prefix(request);
        }
        let [from, to] = [from, to].map(|path| self.resource_extent(request, path, are_prefixes, &|_| true));
        match self.effect {
            Effect::Allow => to != Extent::Never && from != Extent::Always,
            Effect::Deny => from != Extent::Never && to != Extent::Always,
        }
    }

    /// Returns whether the statement may apply to some listings of the request's bucket, and not to those of another prefix.
    fn depends_on_prefix(&self, request: &Request<'_>) -> bool {
        let is_prefix = |key: &Key| key.is_fact(PREFIX);
        let tests_prefix = |condition: &Condition| condition.extent(request, &is_prefix) == Extent::Maybe;
        let variables = || self.resources.iter().flat_map(|resource| resource.pattern.variables());
        // A variable may have another value in a listing than it has in this request.
        let may_name_bucket = variables().next().is_some() || self.is_about_resource(request, request.bucket);
        variables().any(is_prefix) || (may_name_bucket && self.conditions.iter().any(tests_prefix))
    }

    fn resource_extent(
        &self,
        request: &Request<'_>,
        path: &str,
        is_prefix: bool,
        is_unknown: &dyn Fn(&Key) -> bool,
    ) -> Extent {
        let extents = self.resources.iter().map(|each| each.pattern.extent(path, is_prefix, request, is_unknown));
        let named = extents.max().unwrap_or(Extent::Never);
        if self.has_not_resource { !named } else { named }
    }

    fn is_about_caller(&self, request: &Request<'_>) -> bool {
        match (&self.callers, self.effect) {
            (Callers::Holder, _) => true,
            // As at AWS, an Allow for an account only leaves it to the account's own policies which users get in.
            (Callers::Among(among), Effect::Allow) => among.has_everyone && !request.named_only || among.names(request),
            (Callers::Among(among), Effect::Deny) => {
                among.has_everyone || among.has_account && request.user.is_some() || among.names(request)
            }
            // AWS has authors list the account beside each user that they exempt, so the account exempts nobody.
            (Callers::AllBut(exempt), _) => !exempt.has_everyone && !exempt.names(request),
        }
    }

    fn is_about_resource(&self, request: &Request<'_>, path: &str) -> bool {
        let resources = match &self.through_objects {
            Some((actions, buckets)) if actions.contains(request.action) => buckets,
            _ => &self.resources,
        };
        resources.iter().any(|resource| resource.pattern.matches(path, Some(request))) != self.has_not_resource
    }

    pub fn is_public(&self) -> bool {
        self.effect == Effect::Allow
            && matches!(&self.callers, Callers::Among(principals) if principals.has_everyone)
            && !self.conditions.iter().any(Condition::keeps_out_the_public)
    }

    /// Counts the patterns whose cost grows with the request's text.
    pub fn costly_patterns(&self) -> usize {
        let in_resources = self.resources.iter().filter(|resource| resource.pattern.is_costly()).count();
        in_resources + self.conditions.iter().map(Condition::costly_patterns).sum::<usize>()
    }
}

fn parse_effect(node: &Node) -> Result<Effect, Refusal> {
    match node.string()? {
        text if text.eq_ignore_ascii_case("Allow") => Ok(Effect::Allow),
        text if text.eq_ignore_ascii_case("Deny") => Ok(Effect::Deny),
        text => Err(node.refuse(format!("{} is neither Allow nor Deny", quoted(text)))),
    }
}

fn parse_callers(field: Field<'_>, effect: Effect, kind: Kind<'_>) -> Result<Callers, Refusal> {
    let principals = field.read(Principals::parse)?;
    match (kind, field.is_not, effect) {
        // Policies for MinIO's users often carry a `*` over from a bucket's policy, and it changes nothing.
        (Kind::Identity, false, _) if principals.has_everyone => Ok(Callers::Holder),
        (Kind::Identity, ..) => Err(field.refuse("only a bucket's policy names principals; remove the field")),
        (Kind::Bucket(_), false, _) => Ok(Callers::Among(principals)),
        (Kind::Bucket(_), true, Effect::Deny) => Ok(Callers::AllBut(principals)),
        (Kind::Bucket(_), true, Effect::Allow) => {
            Err(field.refuse("NotPrincipal goes only with Deny; with Allow it would let in anonymous callers"))
        }
    }
}

/// Returns the actions that the statement is about, and those of them that it names without a wildcard.
fn parse_actions(field: Field<'_>, effect: Effect, kind: Kind<'_>) -> Result<(ActionSet, ActionSet), Refusal> {
    let mut spelled_out = ActionSet::NONE;
    let sets = field.read(|node| {
        node.each_string(|text| {
            let set = actions_named(text, effect == Effect::Deny && !field.is_not, kind)?;
            if !text.contains(['*', '?']) {
                spelled_out = spelled_out.or(set);
            }
            Ok(set)
        })
    })?;
    let listed = sets.into_iter().fold(ActionSet::NONE, ActionSet::or);
    if field.is_not {
        return Ok((ActionSet::matching(|action| !listed.contains(action)), ActionSet::NONE));
    }
    if effect == Effect::Deny
        && spelled_out.contains(Action::DeleteBucketCors)
        && !listed.contains(Action::PutBucketCORS)
    {
        return Err(field.refuse("deleting CORS rules is the action s3:PutBucketCORS here, as at AWS; deny that too"));
    }
    Ok((listed, spelled_out))
}

/// Returns the actions that one entry of `Action` or `NotAction` stands for.
fn actions_named(text: &str, is_denied: bool, kind: Kind<'_>) -> Result<ActionSet, String> {
    let lower_case = text.to_ascii_lowercase();
    let refuse = |reason: &str| Err(format!("{} {reason}", quoted(text)));
    let actions = match lower_case.split_once(':') {
        None if text == "*" => ActionSet::ALL,
        Some(("s3" | "*", name)) if name.contains(['*', '?']) => {
            let pattern = Pattern::new(&tokens(name, true, Variables::Literal)?)?;
            ActionSet::matching(|action| pattern.matches(&action.name()["s3:".len()..].to_ascii_lowercase(), None))
        }
        Some(("s3", _)) => ActionSet::of(Action::named(text).as_slice()),
        Some(("admin", _)) => {
            return refuse("is an action of MinIO's admin API; here, only the admin manages the store");
        }
        Some(("sts", _)) if is_denied => return refuse("cannot be denied, because policies do not govern STS here"),
        Some((service, _)) if kind == Kind::Identity && NEIGHBOUR_SERVICES.contains(&service) => {
            return Ok(ActionSet::NONE);
        }
        _ => return refuse("is not an action of S3, whose names start with s3:"),
    };
    if actions == ActionSet::NONE { refuse("matches no action of S3") } else { Ok(actions) }
}

/// Returns whether one of `actions` can be done to one of `resources`.
fn can_meet(actions: &ActionSet, resources: &[Resource]) -> bool {
    let has = |scope| actions.overlaps(&ActionSet::within(scope));
    has(Scope::Object) && resources.iter().any(Resource::can_be_object)
        || has(Scope::Bucket) && resources.iter().any(Resource::can_be_bucket)
}
