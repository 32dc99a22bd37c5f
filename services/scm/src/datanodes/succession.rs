//! Decides which of two datanodes with the same name and different volumes holds the name.
//!
//! Processes are compared by how long they have run, so that no two clocks have to agree.

use std::time::Duration;

use ozone_core::settings::Settings;

/// A datanode that asks for a name which is registered to another id.
#[derive(Clone, Copy)]
pub struct Claimant {
    pub uptime: Duration,
    /// It has the holder's `HOST:PORT`, as the next pod of the same name does. One that was given the name by mistake
    /// does not.
    pub has_same_address: bool,
    /// It has held the name before, and lost it.
    pub is_predecessor: bool,
}

/// What this SCM has last heard from the holder of the name.
#[derive(Clone, Copy)]
pub struct LastHeard {
    pub silence: Duration,
    pub uptime: Duration,
    pub is_stopping: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Succession {
    /// The claimant gets the name, and the holder's replicas count as lost.
    TakeOver,
    /// The holder may be running, so the claimant has to ask again.
    Wait,
    /// The claimant's process has run beside its successor, and must stop serving.
    Fence,
}

/// `can_fence` says whether SCM may record predecessors. Without that record, a holder that lost its name while it ran
/// would take it back.
pub fn succession(
    claimant: Claimant,
    holder: Option<LastHeard>,
    scm_uptime: Duration,
    can_fence: bool,
    settings: &Settings,
) -> Succession {
    let take_over_if = |is_allowed| if is_allowed { Succession::TakeOver } else { Succession::Wait };
    let Some(holder) = holder else {
        // A predecessor that was running well before this SCM started may have been replaced meanwhile. One that
        // started with the rest of the cluster more likely has old disks that were put back.
        let is_old = claimant.uptime > scm_uptime.saturating_add(settings.stale_after);
        let patience = if is_old { settings.dead_after } else { settings.stale_after };
        return take_over_if(!claimant.is_predecessor || scm_uptime >= patience);
    };
    // A holder at another address may have been given the name by mistake, so its predecessor keeps asking.
    if claimant.is_predecessor && claimant.has_same_address && holder.silence < claimant.uptime {
        return Succession::Fence;
    }
    let is_running = !holder.is_stopping && holder.silence < 2 * settings.heartbeat_interval;
    let is_replacement = claimant.has_same_address && !claimant.is_predecessor && claimant.uptime < holder.uptime;
    take_over_if(!is_running || (is_replacement && can_fence))
}

#[cfg(test)]
mod tests {
    use super::Succession::{Fence, TakeOver, Wait};
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    fn new(uptime: u64) -> Claimant {
        Claimant { uptime: seconds(uptime), has_same_address: true, is_predecessor: false }
    }

    fn predecessor(uptime: u64) -> Claimant {
        Claimant { is_predecessor: true, ..new(uptime) }
    }

    fn silent_for(silence: u64) -> Option<LastHeard> {
        Some(LastHeard { silence: seconds(silence), uptime: seconds(500), is_stopping: false })
    }

    #[test]
    fn only_a_later_process_at_the_same_address_takes_the_name_of_one_that_runs() {
        let decide =
            |claimant, holder, can_fence| succession(claimant, holder, seconds(1000), can_fence, &Settings::default());
        let elsewhere = Claimant { has_same_address: false, ..new(1) };
        assert_eq!(decide(new(1), silent_for(0), true), TakeOver);
        assert_eq!(decide(new(1), silent_for(0), false), Wait);
        assert_eq!(decide(new(900), silent_for(0), true), Wait);
        assert_eq!(decide(elsewhere, silent_for(0), true), Wait);
        assert_eq!(decide(elsewhere, silent_for(2), false), TakeOver);
        assert_eq!(decide(elsewhere, silent_for(0).map(|it| LastHeard { is_stopping: true, ..it }), false), TakeOver);
        assert_eq!(decide(elsewhere, None, true), TakeOver);
    }

    #[test]
    fn a_predecessor_gets_its_name_back_only_if_it_was_started_after_its_successor_had_ended() {
        for (claimant, holder, scm_uptime, expected) in [
            (predecessor(900), silent_for(0), 1000, Fence),
            (predecessor(900), silent_for(800), 1000, Fence),
            (Claimant { has_same_address: false, ..predecessor(900) }, silent_for(0), 1000, Wait),
            (Claimant { has_same_address: false, ..predecessor(900) }, silent_for(5), 1000, TakeOver),
            (predecessor(0), silent_for(1), 1000, Wait),
            (predecessor(2), silent_for(0), 1000, Fence),
            (predecessor(2), silent_for(5), 1000, TakeOver),
            (predecessor(5), None, 4, Wait),
            (predecessor(12), None, 11, TakeOver),
            (predecessor(900), None, 11, Wait),
            (predecessor(900), None, 600, TakeOver),
        ] {
            let found = succession(claimant, holder, seconds(scm_uptime), true, &Settings::default());
            assert_eq!(found, expected, "up for {:?}, at an SCM that is up for {scm_uptime}s", claimant.uptime);
        }
    }
}
