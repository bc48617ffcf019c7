//! How `larder mount` starts and ends.

use std::{fs, process::Command};

use larder_e2e::{Bucket, Mount, run, sh, wait_until};
use rustix::process::{Pid, Signal, kill_process};

#[test]
fn the_server_goes_with_a_killed_supervisor_and_the_next_start_clears_the_mount() {
    let source = tempfile::tempdir().unwrap();
    fs::write(source.path().join("f"), "text").unwrap();
    let mut mount = Mount::new(source.path().to_str().unwrap(), &[]).started();
    assert!(run(mount.larder().arg("mount").arg(source.path()).arg(mount.root())).refusal().contains("already"));

    let supervisor =
        sh(source.path(), &format!("awk '/PPid/ {{print $2}}' /proc/{}/status", mount.counter("server_pid")));
    kill_process(Pid::from_raw(supervisor.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    mount.wait();
    wait_until("the mount to die", || mount.ask("stats", "").stderr.contains("not connected"));
    mount.start();
    assert_eq!(sh(&mount.root(), "cat f"), "text");
    mount.stop();
}

#[test]
fn a_config_without_a_source_is_scratch_space_that_lasts_in_a_deep_cache_dir() {
    let dir = tempfile::tempdir().unwrap();
    let config = "apiVersion: larderfs.io/v1alpha1\nkind: CacheMount\nspec: {quota: 1Gi, readOnly: true}\n";
    fs::write(dir.path().join("scratch.yaml"), config).unwrap();
    let script = |work: &str| {
        format!(
            "$LARDER_BIN mount --config scratch.yaml mnt --read-only=false --cache-dir {} &
             until mountpoint -q mnt; do kill -0 $!; sleep 0.05; done
             {work}; kill $!; wait $!",
            "deep/".repeat(40)
        )
    };
    sh(dir.path(), &script("echo kept > mnt/f"));
    assert_eq!(sh(dir.path(), &script("cat mnt/f; echo $(($(stat -fc '%b * %S' mnt) >> 20))")), "kept\n1024\n");
}

#[test]
fn an_outside_unmount_still_uploads_what_waits() {
    let bucket = Bucket::new("supervisor-umount");
    let mut mount = Mount::of(&bucket, &[]).started();
    sh(&mount.root(), "echo late > f");
    run(Command::new("umount").arg(mount.root())).text();
    assert!(mount.wait().success());
    assert_eq!(bucket.get("f").unwrap(), b"late\n");
}

#[test]
fn a_warm_cache_starts_in_an_outage_but_not_with_a_wrong_key() {
    let bucket = Bucket::new("supervisor-warm");
    bucket.put("f", b"cached");
    let mut mount = Mount::of(&bucket, &[]).started();
    assert_eq!(sh(&mount.root(), "cat f"), "cached");
    mount.stop();

    bucket.outage(true);
    mount.start();
    assert_eq!(sh(&mount.root(), "cat f"), "cached");
    assert!(mount.log().contains("serving what is cached"));
    mount.stop();

    bucket.outage(false);
    mount.keys = Some(("test", "wrong"));
    assert!(mount.refusal().contains("secret key is wrong"));
}

#[test]
fn a_server_that_cannot_start_is_reported_once() {
    let source = tempfile::tempdir().unwrap();
    let mount = Mount::new(source.path().to_str().unwrap(), &["--tier", "ssd:/proc/larder:1Gi"]);
    assert!(mount.refusal().contains("/proc/larder"));
}
