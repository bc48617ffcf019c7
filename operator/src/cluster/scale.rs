//! How many pods to run now, on the way to the number that is wanted.

use k8s_openapi::api::apps::v1::StatefulSet;

use super::health::Seen;

pub fn replicas(set: Option<&StatefulSet>) -> u32 {
    set.and_then(|set| set.spec.as_ref()?.replicas).map_or(0, |replicas| replicas as u32)
}

/// Masters that are leaving keep running until they have been voted out, or the rest would lose their majority.
pub fn masters(wanted: u32, seen: &Seen, founded: bool) -> u32 {
    let voted_out = seen.answer.as_ref().is_ok_and(|answer| answer.voters == wanted);
    if voted_out || !founded { wanted } else { wanted.max(replicas(seen.masters.as_ref())) }
}

/// Workers leave one at a time, each once the one before has gone and all the copies that it kept were made again.
pub fn workers(wanted: u32, seen: &Seen) -> u32 {
    let running = replicas(seen.workers.as_ref());
    if wanted >= running {
        return wanted;
    }
    let safe = seen.answer.as_ref().is_ok_and(|answer| {
        let members = answer.members.iter().filter(|member| member.worker).count();
        members <= running as usize && answer.volumes.iter().all(|volume| volume.under_replicated == 0)
    });
    if safe { running - 1 } else { running }
}

#[cfg(test)]
mod tests {
    use larder_protocol::pb::{Member, StatusReply, VolumeStatus};

    use super::{
        super::health::tests::{seen, set},
        *,
    };
    use crate::problem::Problem;

    #[test]
    fn masters_come_at_once_and_go_only_when_voted_out() {
        let with = |voters| seen(StatusReply { voters, ..StatusReply::default() });
        assert_eq!(masters(5, &with(3), true), 5);
        assert_eq!(masters(1, &with(3), true), 3);
        assert_eq!(masters(1, &with(1), true), 1);
        let silent = Seen { answer: Err(Problem::waiting("NoMaster", "")), ..with(3) };
        assert_eq!(masters(1, &silent, true), 3);
        assert_eq!(masters(1, &silent, false), 1);
    }

    #[test]
    fn workers_go_one_at_a_time_while_no_copy_is_missing() {
        let with = |members, under_replicated| {
            let members = vec![Member { worker: true, ..Member::default() }; members];
            let volumes = vec![VolumeStatus { under_replicated, ..VolumeStatus::default() }];
            Seen { workers: Some(set(3)), ..seen(StatusReply { members, volumes, ..StatusReply::default() }) }
        };
        assert_eq!(workers(5, &with(3, 1)), 5);
        assert_eq!(workers(0, &with(3, 0)), 2);
        assert_eq!(workers(0, &with(3, 1)), 3);
        assert_eq!(workers(0, &with(4, 0)), 3, "the master has not yet seen the last one go");
    }
}
