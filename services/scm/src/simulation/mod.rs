//! A seeded simulation of a cluster around SCM's real roster, placement, schedule and decisions.
//!
//! After every command, it checks that no decision of SCM has destroyed the last good copy of an acknowledged block.
//! Once the faults end, it checks that the cluster converges. Each seed also runs with the balancer, whose moves must
//! cost no redundancy or spread, and must come to rest. `OZONE_SIMULATION_SEEDS` chooses the seeds, as in `1-400,1918`.

mod balancing;
mod faults;
mod node;
mod replica;
mod schedule;
mod scm;
mod world;

use ozone_proto::{ContainerState, coverage};
use rand::RngExt;

use self::faults::Fault;
use self::replica::readable;
use self::world::World;
use crate::decide::Step;

/// The last two seeds cover rare cases. In 1918, the only disks that hold a block are put back after its container was
/// deleted. In 5677, a block is discarded while only a dead writer has it.
const DEFAULT_SEEDS: &str = "1-400,1918,5677";
/// At most one block is written in a round, so this must stay within the 64 blocks that a modelled container holds.
const FAULTY_ROUNDS: u32 = 60;
const MAX_FAULT_FREE_ROUNDS: u32 = 200;
const MAX_CONTAINERS: usize = 3;
/// The balancer needs more and smaller containers to choose from.
const MAX_CONTAINERS_WITH_BALANCING: usize = 8;
/// The number of SCMs. Two are enough for the leader to change.
const MEMBERS: usize = 2;

fn run_clients(world: &mut World, delete_share: f64) {
    let is_open = |id: &u64| world.scm.records.get(id).is_some_and(|record| record.state() == ContainerState::Open);
    let limit = if world.scm.balancing.is_some() { MAX_CONTAINERS_WITH_BALANCING } else { MAX_CONTAINERS };
    if world.contents.len() < limit && !world.contents.keys().any(is_open) {
        world.open_container();
    }
    let ids: Vec<_> = world.contents.keys().copied().collect();
    let Some(latest) = ids.last() else { return };
    let any = ids[world.random.random_range(0..ids.len())];
    match world.random.random_range(0..20) {
        0..10 => world.write(*latest),
        10..15 => world.delete(any, delete_share),
        15 => world.scm.advance(any, ContainerState::Closing, Vec::new()),
        _ => {}
    }
}

/// Ends the faults as if a week had passed: every node comes back, every container closes and every replica is scanned.
fn end_faults(world: &mut World) {
    world.log_event("the faults end".to_owned());
    world.loss_rate = 0.0;
    for number in 0..world.nodes.len() {
        if world.nodes[number].shelved.is_some() && world.random.random_bool(0.8) {
            world.log_event(format!("dn-{number} gets its other disk"));
            world.replace_disk(number, Fault::SwapDisk);
        }
    }
    world.bring_nodes_back(1.0);
    for id in world.contents.keys().copied().collect::<Vec<_>>() {
        world.delete(id, 0.0);
        world.scm.advance(id, ContainerState::Closing, Vec::new());
        for node in &mut world.nodes {
            node.change(id).into_iter().for_each(|replica| replica.scan());
        }
    }
}

/// Models an admin running `admin metadata orphans --delete`. Until then, a revived container keeps all of its blocks.
fn delete_orphans(world: &mut World) {
    for (id, contents) in &world.contents {
        let orphans = world.mounted_replicas(*id).fold(0, |all, replica| all | replica.live()) & contents.discarded;
        if orphans != 0 && world.scm.records.get(id).is_some_and(|record| record.rebuilt) {
            world.scm.queue_deletion(*id, orphans);
        }
    }
}

/// Fails with the first reason why the cluster has not converged yet.
fn check_converged(world: &World, steps: &[(u64, Step)], keeps_deletions: bool) -> Result<(), String> {
    for (id, contents) in &world.contents {
        let state = world.scm.records.get(id).map(|record| record.state());
        let savable = contents.needed & readable(world.mounted_replicas(*id));
        let is_damaged = world.mounted_replicas(*id).any(|replica| replica.damaged != 0);
        // A damaged replica is never trimmed. So if two hold the same index, a lost index needs another datanode.
        let lacks_a_node = is_damaged
            && world.mounted_replicas(*id).count() == world.nodes.len()
            && coverage(world.mounted_replicas(*id).map(|replica| replica.index))
                < contents.lease.replication_factor as usize;
        if savable != 0 {
            if state.is_none_or(|state| state >= ContainerState::Deleting) {
                return Err(format!("container {id} holds needed blocks, and is {state:?}"));
            }
            let whole = world.mounted_replicas(*id).filter(|replica| replica.good() & savable == savable);
            let copies = coverage(whole.map(|replica| replica.index));
            if copies < contents.lease.replication_factor as usize && !lacks_a_node {
                return Err(format!("container {id} has too few whole replicas"));
            }
        }
        // A container that cannot be repaired may have steps pending for ever, so they are not held against
        // convergence.
        let is_past_repair = is_damaged
            || coverage(world.mounted_replicas(*id).map(|replica| replica.index)) < contents.lease.code().data();
        if let Some((_, step)) = steps.iter().find(|(other, _)| other == id && !is_past_repair) {
            return Err(format!("container {id} still needs {step:?}"));
        }
        if keeps_deletions && world.mounted_replicas(*id).any(|replica| replica.live() & contents.discarded != 0) {
            return Err(format!("container {id} keeps a discarded block"));
        }
        // A revived container may be closed with the root of replicas that were erased just afterwards. No remaining
        // replica matches that root, so the container is never deleted, even when it is empty.
        let has_lost_its_root = world.scm.records.get(id).is_some_and(|record| {
            record.rebuilt
                && record.state() == ContainerState::Closed
                && world.mounted_replicas(*id).all(|replica| replica.root() != record.checksum)
        });
        if keeps_deletions && contents.needed == 0 && !has_lost_its_root && state != Some(ContainerState::Deleted) {
            return Err(format!("container {id} is empty, and is {state:?}"));
        }
    }
    if world.scm.balancing.as_ref().is_some_and(|balancing| !balancing.is_at_rest) {
        return Err("the balancer does not come to rest".to_owned());
    }
    if world.has_late_heartbeats() { Err("a late heartbeat is on its way".to_owned()) } else { Ok(()) }
}

fn simulate(world: &mut World) -> Result<(), String> {
    let faults: Vec<_> = Fault::ALL.into_iter().filter(|_| world.random.random_bool(0.4)).collect();
    let mut draw = |choices: [f64; 3]| choices[world.random.random_range(0..3)];
    let fault_rate = draw([0.1, 0.25, 0.5]);
    let return_rate = draw([0.08, 0.3, 0.9]);
    let delete_share = draw([0.2, 0.7, 1.0]);
    world.loss_rate = draw([0.0, 0.05, 0.3]);
    for _ in 0..FAULTY_ROUNDS {
        run_clients(world, delete_share);
        while !faults.is_empty() && world.random.random_bool(fault_rate) {
            let fault = faults[world.random.random_range(0..faults.len())];
            world.inject(fault);
        }
        world.bring_nodes_back(return_rate);
        world.run_round()?;
    }

    end_faults(world);
    let keeps_deletions = !faults.iter().any(|fault| fault.can_lose_deletions());
    let mut last_reason = String::new();
    let mut settled_rounds = 0;
    for _ in 0..MAX_FAULT_FREE_ROUNDS {
        if keeps_deletions {
            delete_orphans(world);
        }
        let steps = world.run_round()?;
        match check_converged(world, &steps, keeps_deletions) {
            Ok(()) => settled_rounds += 1,
            Err(reason) => (last_reason, settled_rounds) = (reason, 0),
        }
        // A container that is past repair is reconciled again and again, so SCM need not be idle.
        if settled_rounds >= 3 && world.scm.is_idle() || settled_rounds >= 10 {
            return Ok(());
        }
    }
    Err(format!("the cluster does not converge: {last_reason}"))
}

/// Simulates a world for each seed, and returns how many moves were finished in all of them.
fn simulate_each_seed(new_world: fn(u64) -> World) -> u64 {
    let seeds = std::env::var("OZONE_SIMULATION_SEEDS").unwrap_or_else(|_| DEFAULT_SEEDS.to_owned());
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        first.parse::<u64>().unwrap()..=last.parse().unwrap()
    };
    let mut failures = Vec::new();
    let mut finished_moves = 0;
    for seed in seeds.split(',').flat_map(range) {
        let mut world = new_world(seed);
        if let Err(why) = simulate(&mut world) {
            if failures.is_empty() {
                println!("{}\n{:#?}", world.story.join("\n"), world.scm.records);
                world.nodes.iter().for_each(|node| println!("{}: {:?}", node.name, node.disk));
            }
            failures.push(format!("seed {seed}: {why}"));
        }
        finished_moves += world.scm.balancing.map_or(0, |balancing| balancing.finished_moves);
    }
    assert!(
        failures.is_empty(),
        "{} seeds failed; the first one's story is above:\n{}",
        failures.len(),
        failures.join("\n")
    );
    finished_moves
}

#[test]
fn no_decision_costs_a_block_its_last_copy_and_the_cluster_converges() {
    simulate_each_seed(World::new);
}

#[test]
fn no_move_costs_redundancy_or_spread_and_the_balancer_comes_to_rest() {
    let finished_moves = simulate_each_seed(|seed| World::new(seed).with_balancing());
    println!("{finished_moves} moves were finished");
    assert!(finished_moves > 0, "these seeds test no move");
}
