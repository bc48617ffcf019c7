//! Every node sees the same files.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{ErrorKind, Write},
    os::unix::fs::{FileExt, PermissionsExt},
};

use larder_e2e::{assert_same, pattern};
use serde_json::json;

use crate::rig::{Larder, Rivals, Tenant, in_parallel};

#[test]
fn a_thousand_writes_are_seen_at_once_on_another_node() {
    let _larder = Larder::shared();
    let tenant = Tenant::new("rounds");
    let dirs = tenant.mounted("data", json!({"source": tenant.source()})).map(|pod| pod.data);
    in_parallel([move || {
        for round in 0..1000 {
            let (writer, reader) = (&dirs[round / 100 % 3], &dirs[(round / 100 + 1 + round % 2) % 3]);
            let bytes = pattern(round as u64, 100 + round % 7 * 1500);
            fs::write(writer.join("file"), &bytes).unwrap();
            assert_eq!(fs::metadata(reader.join("file")).unwrap().len(), bytes.len() as u64, "round {round}");
            assert_same(&fs::read(reader.join("file")).unwrap(), &bytes, &format!("round {round}"));
            if round % 20 == 0 {
                assert_eq!(fs::metadata(reader.join("new")).unwrap_err().kind(), ErrorKind::NotFound);
                fs::write(writer.join("new"), &bytes).unwrap();
                assert_same(&fs::read(reader.join("new")).unwrap(), &bytes, "a name that was absent");
                fs::set_permissions(writer.join("new"), PermissionsExt::from_mode(0o600)).unwrap();
                assert_eq!(fs::metadata(reader.join("new")).unwrap().permissions().mode() & 0o777, 0o600);
                fs::rename(writer.join("new"), writer.join("file")).unwrap();
                assert_eq!(fs::read_dir(reader).unwrap().count(), 1, "round {round}");
            }
        }
    }]);
}

#[test]
fn three_nodes_share_a_directory_a_log_a_counter_and_a_database() {
    const ROUNDS: usize = 40;
    let _larder = Larder::shared();
    let tenant = Tenant::new("sharing");
    let pods = tenant.mounted("data", json!({"source": tenant.source()}));
    pods[0].sh("mkdir dir; printf 00000 > counter; sqlite3 db 'create table t (node, n)'").text();

    in_parallel(pods.iter().map(|pod| (pod.node.clone(), pod.data.clone())).map(|(node, data)| {
        move || {
            let dir = data.join("dir");
            for round in 0..ROUNDS {
                let name = format!("{node}-{round}");
                fs::write(dir.join(format!("{name}.tmp")), &name).unwrap();
                fs::rename(dir.join(format!("{name}.tmp")), dir.join(&name)).unwrap();
                let mut log = File::options().create(true).append(true).open(dir.join("log")).unwrap();
                log.write_all(format!("{name}\n").as_bytes()).unwrap();
            }
        }
    }));
    let wanted: BTreeSet<_> =
        pods.iter().flat_map(|pod| (0..ROUNDS).map(|round| format!("{}-{round}", pod.node))).collect();
    let lines: String = wanted.iter().map(|name| format!("{name}\n")).collect();
    for pod in &pods {
        assert_eq!(pod.sh("sort dir/log").text(), lines);
        assert_eq!(pod.sh("ls dir | grep -vx log").text(), lines);
        assert_eq!(pod.sh("cd dir; for name in node*; do cat $name; echo; done").text(), lines);
    }

    in_parallel(pods.iter().map(|pod| pod.data.join("counter")).map(|path| {
        move || {
            let counter = File::options().read(true).write(true).open(path).unwrap();
            for _ in 0..ROUNDS {
                counter.lock().unwrap();
                let mut digits = [0; 5];
                counter.read_exact_at(&mut digits, 0).unwrap();
                let value: usize = str::from_utf8(&digits).unwrap().parse().unwrap();
                counter.write_all_at(format!("{:05}", value + 1).as_bytes(), 0).unwrap();
                counter.unlock().unwrap();
            }
        }
    }));
    assert_eq!(pods[1].sh("cat counter").text(), format!("{:05}", 3 * ROUNDS));

    let [first, second, third] = pods;
    in_parallel([first, second].map(|pod| {
        let insert = format!("insert into t select '{}', count(*) from t;", pod.node);
        let script =
            format!("for i in $(seq {ROUNDS}); do echo \"{insert}\"; done | sqlite3 -bail -cmd '.timeout 170000' db");
        move || pod.sh(&script).text()
    }));
    let found = third.sh("sqlite3 db 'pragma journal_mode' 'pragma integrity_check' 'select count(distinct n) from t'");
    assert_eq!(found.text(), format!("delete\nok\n{}\n", 2 * ROUNDS));
}

#[test]
fn renames_reads_and_locks_from_three_nodes_are_linearizable() {
    let _larder = Larder::shared();
    let tenant = Tenant::new("rivals");
    let pods = tenant.mounted("data", json!({"source": tenant.source()}));
    let rivals = Rivals::start(&pods, larder_e2e::setting("LARDER_SEED", 1));
    rivals.advance(larder_e2e::setting("LARDER_CALLS", 3000));
    let notes = rivals.verify(&pods);
    eprintln!("{} calls; these gave ESTALE: {:?}", notes.history.len(), notes.stale);
    assert!(notes.failures.is_empty(), "{:?}", notes.failures);
}
