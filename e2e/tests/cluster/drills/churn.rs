//! Many claims at once.

use serde_json::Value;

use crate::rig::{Larder, Tenant, is_running, items, leader, wait_until};

#[test]
fn two_hundred_claims_leak_nothing_though_the_operator_is_killed() {
    const CLAIMS: usize = 200;
    let larder = Larder::alone();
    let tenant = Tenant::new("many");
    let volumes = || -> Vec<Value> {
        items("pv").into_iter().filter(|volume| volume["spec"]["claimRef"]["namespace"] == *tenant.namespace).collect()
    };
    let with_quota = || leader(&larder).1.volumes.iter().filter(|volume| volume.spec.contains("\"1234Ki\"")).count();
    // Kills it while the second half of the work arrives.
    let kill_during = |work: &(dyn Fn() + Sync), halfway: &dyn Fn() -> bool| {
        std::thread::scope(|scope| {
            scope.spawn(work);
            wait_until("half of the work", halfway);
            larder.pods("operator").iter().filter(|pod| is_running(pod)).for_each(Larder::kill);
        });
    };

    let claims = || tenant.apply((0..CLAIMS).map(|index| Tenant::claim(&format!("c{index}"), "larder", "1234Ki")));
    kill_during(&claims, &|| volumes().len() >= CLAIMS / 2);
    wait_until("all to be bound", || volumes().iter().filter(|pv| pv["status"]["phase"] == "Bound").count() == CLAIMS);
    wait_until("all to be with the masters", || with_quota() == CLAIMS);

    kill_during(&|| _ = tenant.kubectl("delete pvc --all --wait=false").text(), &|| volumes().len() <= CLAIMS / 2);
    wait_until("all to go", || volumes().is_empty());
    assert_eq!(with_quota(), 0);
}
