use std::collections::BTreeSet;

use super::*;

const LEASE: Duration = Duration::from_secs(12);

struct World {
    leases: Leases,
    now: Instant,
    sessions: u64,
}

fn member(id: &str) -> pb::Member {
    pb::Member { id: id.into(), ..Default::default() }
}

struct Touched {
    invalidation: pb::Invalidation,
    directories: BTreeSet<Ino>,
}

impl Touched {
    fn parts(&self) -> (&pb::Invalidation, &BTreeSet<Ino>) {
        (&self.invalidation, &self.directories)
    }
}

fn touch(directory: Ino, name: &str) -> Touched {
    let names = vec![pb::Link { parent: directory, name: name.into(), ino: 0 }];
    Touched { invalidation: pb::Invalidation { names, ..Default::default() }, directories: [directory].into() }
}

impl World {
    fn new() -> Self {
        Self { leases: Leases::new(LEASE, 10 * LEASE), now: Instant::now(), sessions: 0 }
    }

    fn open(&mut self, id: &str, holds_everything: bool) -> (NodeId, bool) {
        self.sessions += 1;
        let request = pb::OpenSessionRequest { member: Some(member(id)), holds_everything, ..Default::default() };
        self.leases.open(&request, self.sessions, self.now)
    }

    fn holder(&mut self, id: &str, directory: Ino) -> NodeId {
        let (node, _) = self.open(id, false);
        self.leases.session_mut(id).unwrap().confirmed = true;
        self.leases.hold(&node, directory);
        node
    }

    fn acknowledge(&mut self, node: &NodeId, acknowledged: u64) {
        self.leases.keep_alive(node, &pb::KeepAliveRequest { acknowledged, ..Default::default() }, self.now);
    }

    fn pass(&mut self, time: Duration) -> Vec<(NodeId, bool)> {
        self.now += time;
        self.leases.expire(self.now)
    }

    fn serials(&self, node: &str) -> Vec<u64> {
        self.leases.session(node).unwrap().events().iter().map(|event| event.serial).collect()
    }
}

#[test]
fn a_change_waits_for_every_other_holder_and_blocks_caching_meanwhile() {
    let mut world = World::new();
    let [a, b, c] = ["a", "b", "c"].map(|id| world.holder(id, 5));
    let mut change = None;
    assert!(!world.leases.admit(&mut change, touch(5, "x").parts(), Some(&a), world.now));
    assert_eq!((world.serials("a"), world.serials("b")), (vec![], vec![1]));
    assert!(world.leases.is_name_blocked(5, "x") && world.leases.is_listing_blocked(5));
    assert!(!world.leases.is_name_blocked(5, "y"));

    world.holder("late", 5);
    world.acknowledge(&b, 1);
    world.acknowledge(&b, 1);
    assert!(!world.leases.admit(&mut change, touch(5, "x").parts(), Some(&a), world.now));
    world.acknowledge(&c, 1);
    assert!(world.leases.admit(&mut change, touch(5, "x").parts(), Some(&a), world.now));
    assert!(!world.leases.admit(&mut change, touch(5, "y").parts(), Some(&a), world.now), "it now touches more");
    assert_eq!(world.serials("late"), [1]);
    world.leases.end_change(change.unwrap());
    assert!(!world.leases.is_listing_blocked(5));
}

#[test]
fn a_node_that_never_acknowledges_delays_its_directories_by_one_lease_and_no_others() {
    let mut world = World::new();
    let deaf = world.holder("deaf", 5);
    let mut change = None;
    assert!(!world.leases.admit(&mut change, touch(5, "x").parts(), None, world.now));
    assert!(world.leases.admit(&mut None, touch(6, "x").parts(), None, world.now));
    for second in 1..12 {
        assert_eq!(world.pass(Duration::from_secs(1)), []);
        if second % 2 == 0 {
            world.acknowledge(&deaf, 0)
        } else {
            assert!(world.open("deaf", false).1)
        }
        assert_eq!(world.serials("deaf"), [1]);
        assert!(!world.leases.is_clear(change.unwrap()));
    }
    assert_eq!(world.pass(Duration::from_secs(1)), [(deaf, true)]);
    assert!(world.leases.is_clear(change.unwrap()));
    assert!(!world.open("deaf", false).1);
    assert!(!world.open("deaf", false).1, "the first answer may have been lost");
}

#[test]
fn a_forgotten_directory_is_not_waited_for() {
    let mut world = World::new();
    let node = world.holder("a", 5);
    world.leases.keep_alive(&node, &pb::KeepAliveRequest { forget: vec![5], ..Default::default() }, world.now);
    assert!(world.leases.admit(&mut None, touch(5, "x").parts(), None, world.now));
    assert!(!world.leases.is_held(5));
}

#[test]
fn a_new_leader_waits_for_inherited_nodes_to_return_or_run_out() {
    let mut world = World::new();
    ["back", "lost"].into_iter().for_each(|id| world.leases.inherit(member(id), true, world.now));
    let mut change = None;
    assert!(!world.leases.admit(&mut change, touch(5, "x").parts(), None, world.now));
    world.pass(LEASE / 2);
    let (back, kept) = world.open("back", false);
    assert!(kept && world.leases.is_recovering());
    world.acknowledge(&back, 1);
    assert!(!world.leases.is_clear(change.unwrap()));
    assert_eq!(world.pass(LEASE / 2), [("lost".into(), true)]);
    assert!(world.leases.is_clear(change.unwrap()) && !world.leases.is_recovering());
}

#[test]
fn a_restart_keeps_the_session_but_holds_up_changes_for_one_lease_only() {
    let mut world = World::new();
    let node = world.holder("a", 5);
    world.leases.await_restart(&node, world.now);
    let mut change = None;
    assert!(!world.leases.admit(&mut change, touch(5, "x").parts(), None, world.now));
    assert_eq!(world.pass(LEASE), [(node.clone(), false)]);
    assert!(world.leases.is_clear(change.unwrap()));

    assert!(world.open("a", true).1);
    assert!(!world.leases.admit(&mut None, touch(9, "x").parts(), None, world.now), "its kernel may cache anything");
    world.pass(LEASE / 2);
    world.acknowledge(&node, 1);
    world.pass(LEASE / 2);
    assert!(world.leases.admit(&mut None, touch(9, "x").parts(), None, world.now));

    world.leases.await_restart(&node, world.now);
    assert_eq!(world.pass(9 * LEASE), [(node.clone(), false)]);
    assert_eq!(world.pass(LEASE), [(node, true)]);
}

#[test]
fn only_a_sole_holder_gets_a_delegation_and_not_again_right_after_a_recall() {
    let mut world = World::new();
    let (a, b) = (world.holder("a", 5), world.holder("b", 6));
    world.leases.hold(&a, 6);
    assert_eq!([world.leases.delegate(&a, 6, 2), world.leases.delegate(&b, 5, 2)], [None, None]);
    let [old, new] = [(); 2].map(|()| world.leases.delegate(&a, 5, 2).unwrap());
    assert!(world.leases.recall_from_others([5, 6].into_iter(), Some(&a), world.now).is_empty());
    assert_eq!(world.leases.recall_from_others([5, 6].into_iter(), Some(&b), world.now), [5]);
    world.leases.return_delegation(&a, old, world.now);
    assert!(world.leases.is_recalled(5));
    world.leases.return_delegation(&a, new, world.now);
    assert!(!world.leases.is_recalled(5) && world.leases.delegate(&a, 5, 2).is_none());
    world.leases.expire_delegations(world.now + LEASE);
    assert!(world.leases.delegate(&a, 5, 2).is_some());
}

#[test]
fn a_delegation_that_is_not_returned_ends_by_itself() {
    let mut world = World::new();
    let a = world.holder("a", 5);
    world.leases.delegate(&a, 5, 2).unwrap();
    world.leases.recall_delegations(|_, root| root == 2, world.now);
    assert_eq!([LEASE, 2 * LEASE].map(|time| world.leases.expire_delegations(world.now + time)), [false, true]);
}
