//! Which pods to replace next.

use std::collections::BTreeSet;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    Ready,
    /// It runs, so it may hold mounts.
    Unready,
    /// It does not run, so it holds none.
    Stopped,
    Leaving,
    /// Its node is dead.
    Lost,
}

/// A cache node or a CSI plugin.
pub struct Holder<'a, P> {
    pub pod: P,
    pub node: &'a str,
    pub state: State,
    pub outdated: bool,
    /// The roles that go before it are up to date.
    pub due: bool,
}

/// Up to a tenth of the nodes are disturbed at a time. A new version that does not start thus stops the rollout.
pub fn next<P: Copy + PartialEq>(holders: &[Holder<P>]) -> Vec<P> {
    let nodes: BTreeSet<_> = holders.iter().map(|holder| holder.node).collect();
    let in_flight = |holder: &&Holder<P>| match holder.state {
        State::Ready | State::Lost => false,
        State::Leaving => true,
        State::Unready | State::Stopped => !holder.outdated,
    };
    let mut disturbed: BTreeSet<_> = holders.iter().filter(in_flight).map(|holder| holder.node).collect();
    let mut chosen = Vec::new();
    for holder in holders.iter().filter(|holder| holder.outdated) {
        let mut partners = holders.iter().filter(|other| other.node == holder.node && other.pod != holder.pod);
        let safe = match holder.state {
            State::Stopped => true,
            State::Leaving | State::Lost => false,
            State::Ready | State::Unready => {
                holder.due
                    && disturbed.len() < (nodes.len() / 10).max(1)
                    && !disturbed.contains(holder.node)
                    && partners.all(|partner| partner.state == State::Ready)
            }
        };
        if safe {
            disturbed.insert(holder.node);
            chosen.push(holder.pod);
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::{State::*, *};

    /// Pods are named by their node and a role's letter.
    fn plan(pods: &[(&'static str, State, bool)]) -> Vec<&'static str> {
        let holder = |&(pod, state, outdated): &(&'static str, _, _)| Holder {
            pod,
            node: &pod[..1],
            state,
            outdated,
            due: true,
        };
        next(&pods.iter().map(holder).collect::<Vec<_>>())
    }

    #[test]
    fn a_running_pod_goes_only_while_its_partner_is_ready() {
        assert_eq!(plan(&[("1n", Ready, true), ("1c", Ready, true), ("2n", Ready, true)]), ["1n"]);
        for state in [Unready, Stopped, Leaving, Lost] {
            for outdated in [false, true] {
                assert!(!plan(&[("1n", Ready, true), ("1c", state, outdated)]).contains(&"1n"), "{state:?}");
            }
        }
    }

    #[test]
    fn a_bad_version_stops_at_the_first_node_and_can_be_taken_back() {
        assert!(plan(&[("1n", Stopped, false), ("1c", Ready, true), ("2n", Ready, true)]).is_empty());
        assert_eq!(plan(&[("1n", Stopped, true), ("1c", Ready, false), ("2n", Ready, false)]), ["1n"]);
    }

    #[test]
    fn a_dead_node_holds_up_no_other() {
        assert_eq!(plan(&[("1n", Lost, true), ("1c", Unready, true), ("2n", Ready, true)]), ["2n"]);
        assert_eq!(plan(&[("1n", Unready, true), ("1c", Unready, true), ("2n", Ready, true)]), ["2n"]);
    }

    #[test]
    fn a_large_cluster_goes_a_tenth_at_a_time_and_in_order() {
        let names: Vec<_> = (0..50).map(|node| node.to_string()).collect();
        let holders = |due| -> Vec<_> {
            (0..100).map(|pod| Holder { pod, node: &names[pod / 2], state: Ready, outdated: true, due }).collect()
        };
        assert_eq!(next(&holders(true)), [0, 2, 4, 6, 8]);
        assert!(next(&holders(false)).is_empty());
    }
}
