//! Takes a write from a gateway or an admin into the log.

use std::sync::Arc;

use ozone_consensus::apparent_version;
use ozone_core::clock::now_ms;
use ozone_core::limits::SMALL_DELETE_KEYS;
use ozone_core::node::blocking;
use ozone_core::version::Feature;
use ozone_policy::Action;
use ozone_proto::config_change::Config;
use ozone_proto::om_command::write::{CopySource, Operation, Stamp};
use ozone_proto::om_command::{Command, Write};
use ozone_proto::{
    Caller, ConfigChange, ErasureCode, Layout, NULL_VERSION, Reason, Refusal, Target, WriteRequest, WriteResponse,
    required,
};
use ozone_tables::{Database, Source};
use prost::Message;

use crate::authorization::decide_write;
use crate::handle::Om;
use crate::keyring;
use crate::lifecycle::check;
use crate::namespace::keys;
use crate::tables::BUCKETS;

/// How often a write is decided before its gateway is told to send it again.
const MAX_DECISIONS: usize = 8;
/// The wall clocks of the leader and of a sender count as different once they are this far apart. A write may be on its
/// way for about as long.
const CLOCK_SKEW_MS: u64 = 60_000;

/// What the leader adds to a write. It keeps the sender's time only if its own differs from that. A sender that gives
/// no time sends zero.
pub(super) fn stamp(sent_at_ms: u64) -> Stamp {
    let differs = now_ms().abs_diff(sent_at_ms) > CLOCK_SKEW_MS;
    Stamp { nonce: rand::random(), sender_ms: if differs { sent_at_ms } else { 0 } }
}

impl Om {
    /// No policy applies to an admin's command or to the operator. Applying checks the actor's grants.
    pub(super) async fn write_for_admin(&self, mut request: WriteRequest) -> Result<WriteResponse, Refusal> {
        let request_id = std::mem::take(&mut request.request_id);
        self.confirm_unless_finalized().await?;
        let mut write = Write { by_admin: true, ..self.entry_for(request).await? };
        match &mut write.operation {
            // Only an S3 request can bypass a retention, since only there a policy can forbid it.
            Some(Operation::DeleteKeys(delete)) => delete.keys.iter_mut().for_each(|key| key.bypass_governance = false),
            Some(Operation::SetRetention(set)) => set.bypass_governance = false,
            _ => {}
        }
        self.check_transitions_fit(&write).await?;
        self.check_rewrite_key(&write).await?;
        self.propose(request_id, Command::Write(write)).await
    }

    /// Decides a gateway's write, and proposes it if it is allowed.
    ///
    /// The first decision reads this member's state without confirming the lead. That is safe for a write that is
    /// allowed, because applying refuses a stale decision. A denial is always made again after the confirmation.
    pub(super) async fn write_for_gateway(&self, mut request: WriteRequest) -> Result<WriteResponse, Refusal> {
        let request_id = std::mem::take(&mut request.request_id);
        let target = required(request.target.as_mut(), "target")?;
        let caller = target.caller.take();
        let target = Target { caller, ..target.clone() };
        let mut is_confirmed = self.confirm_unless_finalized().await?;
        let mut write = self.entry_for(request).await?;
        // `decide` consumes the entry, and a retry needs the original. Retries are rare, so the original is kept
        // encoded, which is cheaper than a clone.
        let undecided = write.encode_to_vec();
        for attempt in 0..MAX_DECISIONS {
            if attempt > 0 {
                self.read_linearizable().await?;
                is_confirmed = true;
                write = Write::decode(&undecided[..]).map_err(|error| Reason::Internal.because(error))?;
            }
            let answer = match self.decide(self.0.group.local(), &target, std::mem::take(&mut write)).await {
                Ok(write) => match all_denied(&write) {
                    Some(response) => Ok(response),
                    None => match self.propose_decided(request_id.clone(), write).await {
                        Err(refusal) if refusal.reason() == Reason::StaleDecision => {
                            self.0.stale_decisions.inc();
                            continue;
                        }
                        outcome => return Ok(self.with_expiry(&target, outcome?)),
                    },
                },
                Err(refusal) => Err(refusal),
            };
            if is_confirmed {
                // An earlier attempt of this request may have succeeded, and may be the very cause of the denial.
                return self.0.group.earlier_reply(&request_id)?.map_or(answer, Ok);
            }
        }
        Err(Reason::Unavailable.because("the rules of access keep changing while the write is decided"))
    }

    /// Confirms the lead unless this member is finalized, and returns whether it did. Before finalization an entry
    /// cannot carry its decision, and a new leader may not have applied the finalization yet.
    async fn confirm_unless_finalized(&self) -> Result<bool, Refusal> {
        if self.0.rules.is_finalized(&*self.0.group.local())? {
            return Ok(false);
        }
        self.0.group.read().await.map(|_| true)
    }

    async fn entry_for(&self, request: WriteRequest) -> Result<Write, Refusal> {
        // An operation that this software does not know is decoded as `None`, which `Write::try_from` refuses.
        let sent_at_ms = request.sent_at_ms;
        let mut write = Write::try_from(request)?;
        Layout::try_from(write.layout)
            .map_err(|_| Reason::Unsupported.because("this version does not know that layout"))?;
        match &mut write.operation {
            Some(Operation::CreateBucket(_)) => self.choose_code(&mut write).await?,
            Some(Operation::SetConfig(ConfigChange { config: Some(Config::Lifecycle(rules)) })) => check::admit(rules)?,
            _ => {}
        }
        if self.0.rules.is_finalized(&*self.0.group.local())? {
            write.stamp = Some(stamp(sent_at_ms));
        } else {
            drop_null_versions(&mut write);
        }
        keyring::prepare_write(self, &mut write).await?;
        self.place_snapshot_source(&mut write).await?;
        Ok(write)
    }

    pub(super) async fn usable_datanodes(&self) -> Result<usize, Refusal> {
        let datanodes = self.0.scm.overview().await?.datanodes;
        Ok(datanodes.iter().filter(|node| !node.duty.unwrap_or_default().duty().is_leaving()).count())
    }

    async fn decide(&self, database: Arc<Database>, target: &Target, mut write: Write) -> Result<Write, Refusal> {
        // Each key of a delete is judged alone, which for many keys would hold up the other tasks of this thread.
        if matches!(&write.operation, Some(Operation::DeleteKeys(delete)) if delete.keys.len() > SMALL_DELETE_KEYS) {
            let om = self.clone();
            let target = target.clone();
            let decide = move || decide_write(&database.view(), &om.0.rules, &target, &mut write).map(|()| write);
            return Ok(blocking(decide).await?);
        }
        let view = database.view();
        decide_write(&view, &self.0.rules, target, &mut write)?;
        keyring::check_write(self, &view, target, &write)?;
        let source = match &write.operation {
            Some(Operation::CopyKey(copy)) => required(copy.source.as_ref(), "source")?,
            Some(Operation::CopyPart(copy)) => required(copy.source.as_ref(), "source")?,
            // The future is boxed to keep that of every other write small.
            Some(Operation::SetConfig(_)) => return Box::pin(self.check_transitions_fit(&write)).await.map(|()| write),
            _ => return Ok(write),
        };
        match self.readable_key(&view, &source_of(source, target), false).await {
            Err(refusal) if keys::is_missing(&refusal) => {
                Err(Reason::NotShareable
                    .because("the copy cannot share the blocks of its source, which has been deleted"))
            }
            outcome => outcome.map(|_| write),
        }
    }

    async fn propose_decided(&self, request_id: Vec<u8>, mut write: Write) -> Result<WriteResponse, Refusal> {
        // Before finalization the entry cannot mark keys as denied. Only those under `.snapshot/` can be denied then,
        // and applying finds no such key.
        let mut denied = Vec::new();
        if let (None, Some(Operation::DeleteKeys(delete))) = (&write.decision, &mut write.operation) {
            for (position, key) in (0..).zip(&mut delete.keys) {
                denied.extend(std::mem::take(&mut key.denied).then_some(position));
            }
        }
        let mut response: WriteResponse = self.propose(request_id, Command::Write(write)).await?;
        response.denied.extend(denied);
        Ok(response)
    }

    /// Chooses a new bucket's erasure code and checks that the cluster can use it. This happens before the request
    /// enters the log, because members may have different default codes in their settings.
    async fn choose_code(&self, write: &mut Write) -> Result<(), Refusal> {
        let code = write.code.take().map_or(Ok(self.0.settings.default_code), ErasureCode::try_from);
        let code = code.map_err(|_| Reason::Unsupported.because("this version does not know that erasure code"))?;
        if !code.is_coded() {
            return Ok(());
        }
        let database = self.read_linearizable().await?;
        Feature::ERASURE_CODING.require(apparent_version(&*database)?)?;
        write.set_code(code);
        // If the bucket exists, the caller should be told that, and not that there are too few datanodes.
        if database.get(&BUCKETS, write.target.as_ref().map_or("", |target| &target.bucket))?.is_some() {
            return Ok(());
        }
        code.check_fits(self.usable_datanodes().await?)
    }
}

/// Before finalization every object is its key's `null` version, and the log cannot name a version.
fn drop_null_versions(write: &mut Write) {
    let drop_null = |id: &mut String| {
        if id == NULL_VERSION {
            id.clear();
        }
    };
    write.target.iter_mut().for_each(|target| drop_null(&mut target.version_id));
    if let Some(Operation::DeleteKeys(delete)) = &mut write.operation {
        for key in &mut delete.keys {
            drop_null(&mut key.version_id);
            key.bypass_governance = false;
        }
    }
}

/// The response to a delete in which every key is denied. Such a write does not enter the log.
fn all_denied(write: &Write) -> Option<WriteResponse> {
    let Some(Operation::DeleteKeys(delete)) = &write.operation else { return None };
    let denied = (0..).take(delete.keys.len());
    delete.keys.iter().all(|key| key.denied).then(|| WriteResponse { denied: denied.collect(), ..Default::default() })
}

/// The target of reading a copy's source.
fn source_of(source: &CopySource, copy: &Target) -> Target {
    let caller = copy.caller.clone().map(|caller| Caller {
        action: Action::GetObject.name().to_owned(),
        expected_owner: String::new(),
        ..caller
    });
    Target { caller, version_id: source.version_id.clone(), ..Target::new(&copy.actor, &source.bucket, &source.key) }
}
