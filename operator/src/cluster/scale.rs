//! How many pods to run now, on the way to the number that is wanted.

use std::net::{IpAddr, SocketAddr};

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use larder_protocol::pb::{DrainRequest, Member};

use super::health::Observed;
use crate::pods;

pub fn replicas(set: Option<&StatefulSet>) -> u32 {
    set.and_then(|set| set.spec.as_ref()?.replicas).map_or(0, |replicas| replicas as u32)
}

/// Masters that are leaving keep running until they have been voted out, or the rest would lose their majority.
pub fn masters(wanted: u32, seen: &Observed, founded: bool) -> u32 {
    let voted_out = seen.answer.as_ref().is_ok_and(|answer| answer.voters == wanted);
    if voted_out || !founded { wanted } else { wanted.max(replicas(seen.masters.as_ref())) }
}

/// The members that are workers beyond the wanted number.
fn leaving(wanted: u32, seen: &Observed) -> impl Iterator<Item = &Member> {
    let surplus = seen.pods.iter().filter(move |pod| {
        let ordinal = pod.name_any().rsplit('-').next().and_then(|number| number.parse().ok());
        pods::role(pod) == "worker" && ordinal >= Some(wanted)
    });
    let ips: Vec<IpAddr> = surplus.filter_map(|pod| pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()).collect();
    let members = seen.answer.iter().flat_map(|answer| &answer.members);
    members.filter(move |member| member.address.parse().is_ok_and(|address: SocketAddr| ips.contains(&address.ip())))
}

/// What to tell the masters, unless just the right workers are draining already.
pub fn drain(wanted: u32, seen: &Observed) -> Option<DrainRequest> {
    let addresses: Vec<_> = leaving(wanted, seen).map(|member| member.address.clone()).collect();
    let members = &seen.answer.as_ref().ok()?.members;
    let wrong = members.iter().any(|member| member.draining != addresses.contains(&member.address));
    wrong.then_some(DrainRequest { addresses })
}

/// Workers that are leaving keep running until all the copies that they keep have been made elsewhere.
pub fn workers(wanted: u32, seen: &Observed) -> u32 {
    let copied = seen.answer.as_ref().is_ok_and(|answer| answer.volumes.iter().all(|it| it.under_replicated == 0));
    let drained = copied && leaving(wanted, seen).all(|member| member.draining);
    if drained { wanted } else { wanted.max(replicas(seen.workers.as_ref())) }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use larder_protocol::pb::{StatusReply, VolumeStatus};
    use serde_json::json;

    use super::{
        super::health::tests::{seen, set},
        *,
    };
    use crate::{names::COMPONENT, problem::Problem, volume::typed};

    #[test]
    fn masters_come_at_once_and_go_only_when_voted_out() {
        let with = |voters| seen(StatusReply { voters, ..StatusReply::default() });
        assert_eq!(masters(5, &with(3), true), 5);
        assert_eq!(masters(1, &with(3), true), 3);
        assert_eq!(masters(1, &with(1), true), 1);
        let silent = Observed { answer: Err(Problem::waiting("NoMaster", "")), ..with(3) };
        assert_eq!(masters(1, &silent, true), 3);
        assert_eq!(masters(1, &silent, false), 1);
    }

    #[test]
    fn workers_go_only_when_drained() {
        let with = |draining: [bool; 3], under_replicated| {
            let member = |(n, draining)| Member { address: format!("10.0.0.{n}:7401"), draining, ..Member::default() };
            let pod = |n| {
                let metadata = json!({"name": format!("w-{n}"), "labels": {COMPONENT: "worker"}});
                Arc::new(typed(json!({"metadata": metadata, "status": {"podIP": format!("10.0.0.{n}")}})).unwrap())
            };
            let members = draining.into_iter().enumerate().map(member).collect();
            let volumes = vec![VolumeStatus { under_replicated, ..VolumeStatus::default() }];
            let answer = StatusReply { members, volumes, ..StatusReply::default() };
            Observed { workers: Some(set(3)), pods: (0..3).map(pod).collect(), ..seen(answer) }
        };
        let step = |wanted, seen| (workers(wanted, &seen), drain(wanted, &seen).map(|drain| drain.addresses.join(" ")));
        assert_eq!(step(5, with([false; 3], 1)), (5, None));
        assert_eq!(step(1, with([false; 3], 0)), (3, Some("10.0.0.1:7401 10.0.0.2:7401".into())));
        assert_eq!(step(1, with([false, true, true], 1)), (3, None));
        assert_eq!(step(1, with([false, true, true], 0)), (1, None));
        assert_eq!(step(3, with([false, true, true], 1)), (3, Some(String::new())), "a change of mind is followed");
    }
}
