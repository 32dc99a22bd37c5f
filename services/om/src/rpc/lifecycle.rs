//! The services about history and background work: rewinds for admins, the progress of passes for them and for Recon,
//! and the queue of rewrites for gateways. Also what lifecycle rules add to a write.

use futures::future::try_join_all;
use ozone_consensus::{Fault, apparent_version};
use ozone_core::clock::{millis, now_ms};
use ozone_core::limits::{ADMIN_USER, MAX_BATCH_CALLS, MAX_PAGE_ENTRIES, check_batch};
use ozone_core::node::blocking;
use ozone_core::version::Feature;
use ozone_proto::config_change::Config;
use ozone_proto::om_command::write::{self, Operation};
use ozone_proto::om_command::{Command, FinishRewrite, Write};
use ozone_proto::om_history_server::OmHistory;
use ozone_proto::om_lifecycle_server::OmLifecycle;
use ozone_proto::om_rewrites_server::OmRewrites;
use ozone_proto::{
    BucketRow, ClaimRewritesRequest, ConfigChange, EncryptionKind, EncryptionRule, Expiry, FinishRewriteRequest,
    FinishRewriteResponse, LifecycleRow, ListProgressRequest, Moment, ProgressPage, Reason, Refusal, RewindPage,
    RewindRequest, Rewound, RewriteTasks, Target, VersionRow, WriteResponse,
};
use ozone_tables::{Source, View, number_key};
use tonic::{Request, Response};

use super::RpcResult;
use super::writes::stamp;
use crate::handle::Om;
use crate::lifecycle::check;
use crate::lifecycle::rewrites::{self, Context};
use crate::lifecycle::schedule::Schedule;
use crate::namespace::history::Version;
use crate::namespace::{paths, rewind, uploads};
use crate::tables::{LIFECYCLE_PROGRESS, find_bucket};
use crate::{keyring, tenants};

/// A rewind may name a time that is this far ahead of the leader's clock, since the admin's may differ from it.
const CLOCK_ALLOWANCE_MS: u64 = 60_000;

impl Om {
    pub(super) fn schedule<'a>(&self, rules: &'a LifecycleRow) -> Schedule<'a> {
        Schedule { row: rules, day_ms: millis(self.0.settings.lifecycle_day) }
    }

    /// Refuses lifecycle rules with transitions if the cluster has too few datanodes for the cold classes.
    pub(super) async fn check_transitions_fit(&self, write: &Write) -> Result<(), Refusal> {
        let Some(Operation::SetConfig(ConfigChange { config: Some(Config::Lifecycle(lifecycle)) })) = &write.operation
        else {
            return Ok(());
        };
        let moves = |rule: &&_| check::has_transitions(rule);
        let Some(rule) = lifecycle.rules.iter().filter(|rule| rule.enabled).find(moves) else { return Ok(()) };
        let database = self.read_linearizable().await?;
        Feature::LIFECYCLE.require(apparent_version(&*database)?)?;
        let bucket = find_bucket(&*database, write.target.as_ref().map_or("", |target| &target.bucket))?;
        let fits =
            rewrites::cold_code(&bucket, self.0.settings.default_code).check_fits(self.usable_datanodes().await?);
        fits.map_err(|cause| {
            Reason::InvalidRequest.because(format!("the lifecycle rule \"{}\" has a transition, but {cause}", rule.id))
        })
    }

    /// Refuses to encrypt a bucket's existing objects under a key that its owner may not use.
    pub(super) async fn check_rewrite_key(&self, write: &Write) -> Result<(), Refusal> {
        let Some(Operation::SetConfig(ConfigChange { config: Some(Config::EncryptExisting(_)) })) = &write.operation
        else {
            return Ok(());
        };
        let database = self.read_linearizable().await?;
        let bucket = find_bucket(&*database, write.target.as_ref().map_or("", |target| &target.bucket))?;
        bucket.encryption.iter().try_for_each(|rule| tenants::check_kms_key(&bucket.owner, rule))
    }

    /// Adds to a response when a rule will end its new object or upload. The write has succeeded, so a failure to find
    /// that out only leaves it out.
    pub(super) fn with_expiry(&self, target: &Target, response: WriteResponse) -> WriteResponse {
        let look_up = || -> Result<Option<Expiry>, Fault> {
            let database = self.0.group.local();
            let view = database.view();
            let bucket = find_bucket(&view, &target.bucket)?;
            let rules = self.0.rules.lifecycle(&view, &bucket)?;
            let schedule = self.schedule(&rules);
            if !response.upload_id.is_empty() {
                return Ok(schedule.abort(&uploads::find(&view, &bucket, &target.key, &response.upload_id)?));
            }
            let row = paths::object::<VersionRow>(&view, &bucket, &target.key, "")?;
            let written = row.filter(|row| {
                row.modified_at_ms == response.modified_at_ms && row.id_in(&bucket) == response.version_id
            });
            Ok(written.and_then(|row| schedule.expiry(&target.key, &row)))
        };
        let expiry = response.has_lifecycle.then(look_up).and_then(Result::ok).flatten();
        WriteResponse { expiry, ..response }
    }

    async fn rewind_page(&self, request: RewindRequest) -> Result<RewindPage, Refusal> {
        if request.to_ms > now_ms() + CLOCK_ALLOWANCE_MS {
            return Err(Reason::InvalidArgument.because("a bucket cannot be rewound to a time in the future"));
        }
        let target =
            write::Target { actor: ADMIN_USER.to_owned(), bucket: request.bucket.clone(), ..write::Target::default() };
        let dry_run = request.dry_run;
        let plan = move |view: &View<'_>| rewind::plan(view, &find_bucket(view, &request.bucket)?, &request);
        let (mut page, steps) = self.scan_read(plan).await?.into_inner();
        if dry_run || steps.steps.is_empty() {
            return Ok(page);
        }
        let write = Write {
            target: Some(target),
            operation: Some(Operation::Rewind(steps)),
            by_admin: true,
            stamp: Some(stamp(0)),
            ..Write::default()
        };
        // A retry is planned anew, and skips the keys that are rewound already.
        let response: WriteResponse = self.propose(Vec::new(), Command::Write(write)).await?;
        let changed = page.keys.iter_mut().filter(|key| key.outcome() != Rewound::Gone);
        for (_, key) in (0..).zip(changed).filter(|(position, _)| response.unmet.contains(position)) {
            key.set_outcome(Rewound::Raced);
        }
        Ok(page)
    }
}

#[tonic::async_trait]
impl OmHistory for Om {
    async fn rewind(&self, request: Request<RewindRequest>) -> RpcResult<RewindPage> {
        let RewindRequest { bucket, to_ms, prefix, dry_run, .. } = request.get_ref();
        if *dry_run {
            return Ok(Response::new(self.rewind_page(request.into_inner()).await?));
        }
        let entry = self.0.audit.admin(&request, "Rewind", &[bucket, prefix, &format!("to {to_ms}")]);
        entry.answer(self.rewind_page(request.into_inner()).await)
    }
}

#[tonic::async_trait]
impl OmLifecycle for Om {
    async fn list_progress(&self, request: Request<ListProgressRequest>) -> RpcResult<ProgressPage> {
        let ListProgressRequest { bucket, cursor } = request.into_inner();
        self.scan_read(move |view| {
            let prefix = if bucket.is_empty() { Vec::new() } else { number_key(find_bucket(view, &bucket)?.id).into() };
            let mut page = ProgressPage::default();
            for entry in view.scan(&LIFECYCLE_PROGRESS, prefix)?.starting_at(cursor) {
                let (row_key, row) = entry?;
                if page.buckets.len() == MAX_PAGE_ENTRIES as usize {
                    page.next = row_key;
                    break;
                }
                page.buckets.extend(row.progress);
            }
            Ok(page)
        })
        .await
    }
}

#[tonic::async_trait]
impl OmRewrites for Om {
    async fn claim_rewrites(&self, request: Request<ClaimRewritesRequest>) -> RpcResult<RewriteTasks> {
        let ClaimRewritesRequest { working_on, limit } = request.into_inner();
        check_batch(&working_on)?;
        let om = self.clone();
        // Idle gateways keep asking, so this does not count among the reads that users cause.
        let database = self.0.group.read().await?;
        let search = move || {
            let view = database.view();
            let encryption_of = |bucket: &BucketRow| {
                let rule = keyring::effective_rule(&om, &view, bucket)?;
                let kind = if rule.kind() == EncryptionKind::None { EncryptionKind::Store } else { rule.kind() };
                Ok(EncryptionRule { kind: kind.into(), ..rule })
            };
            let context = Context {
                day_ms: millis(om.0.settings.lifecycle_day),
                now: Moment { wall_ms: now_ms(), clock_ms: om.0.group.clock_ms()? },
                default_code: om.0.settings.default_code,
                encryption_of: &encryption_of,
            };
            let mut claims = om.0.claims.lock();
            claims.renew(working_on);
            claims.claim(&view, &context, MAX_BATCH_CALLS.min(limit as usize))
        };
        let found = blocking(search).await.map_err(Refusal::from)?;
        let withdraw = |command| self.propose::<FinishRewriteResponse>(Vec::new(), Command::FinishRewrite(command));
        try_join_all(found.withdrawals.into_iter().map(withdraw)).await?;
        Ok(Response::new(RewriteTasks { tasks: found.tasks }))
    }

    async fn finish_rewrite(&self, request: Request<FinishRewriteRequest>) -> RpcResult<FinishRewriteResponse> {
        let FinishRewriteRequest { request_id, id, generation, blocks, mut runs, encryption, failure } =
            request.into_inner();
        encryption.iter().try_for_each(keyring::check_encryption)?;
        keyring::wrap_runs(self, &mut runs).await?;
        let finish =
            FinishRewrite { id: id.clone(), generation, blocks, runs, encryption, failure, is_withdrawn: false };
        let response = self.propose(request_id, Command::FinishRewrite(finish)).await?;
        let om = self.clone();
        blocking(move || om.0.claims.lock().release(&id)).await;
        Ok(Response::new(response))
    }
}
