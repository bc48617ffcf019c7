//! Past each limit in docs/semantics.md comes a clear refusal, within a cap on memory and on CPU time.

use std::{fs, process::Command};

use larder_e2e::{Bucket, DEADLINE, Mount, larder_binary, run};
use larder_protocol::{client::Masters, net::Network, pb};
use rustix::{
    fs::{Mode, OFlags, XattrFlags, mkdirat, open, openat, setxattr, symlink},
    io::Errno,
};

const CAPS: [&str; 2] = ["--data=536870912", "--cpu=30"];

/// Its server must outlast `work`.
fn capped(mount: Mount, work: impl FnOnce(&Mount)) {
    let mount = mount.started();
    let server = mount.counter("server_pid");
    run(Command::new("prlimit").args(CAPS).arg(format!("--pid={server}"))).text();
    work(&mount);
    mount.write("still-works", b"yes");
    assert_eq!(mount.counter("server_pid"), server);
}

/// How many directories of this name can be nested, and what the next one gets.
fn nest(mount: &Mount, name: &str) -> (usize, Errno) {
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let mut dir = open(mount.root(), flags, Mode::empty()).unwrap();
    for depth in 0..5000 {
        if let Err(errno) = mkdirat(&dir, name, Mode::RWXU) {
            return (depth, errno);
        }
        dir = openat(&dir, name, flags, Mode::empty()).unwrap();
    }
    panic!("there is no limit")
}

#[test]
fn names_depth_attributes_and_sizes() {
    capped(Mount::without_source(&[]), |mount| {
        assert_eq!(nest(mount, &"n".repeat(256)), (0, Errno::NAMETOOLONG));
        assert_eq!(nest(mount, "d"), (1024, Errno::NAMETOOLONG));
        symlink("t".repeat(4095), mount.path("link")).unwrap();

        let (path, file) = (mount.path("file"), fs::File::create(mount.path("file")).unwrap());
        let set = |name: &str, size: usize| setxattr(&path, name, &vec![1; size], XattrFlags::empty());
        assert_eq!([set("user.a", 65537), set("user.a", 65536)], [Err(Errno::TOOBIG), Ok(())]);
        assert_eq!([set("user.b", 65536), set("user.b", 60000)], [Err(Errno::NOSPC), Ok(())]);

        file.set_len(5 << 40).unwrap();
        assert_eq!(file.set_len((5 << 40) + 1).unwrap_err().raw_os_error(), Some(libc::EFBIG));
        file.set_len(0).unwrap();
        (1..1000).for_each(|link| fs::hard_link(&path, mount.path(&link.to_string())).unwrap());
        assert_eq!(fs::hard_link(&path, mount.path("more")).unwrap_err().raw_os_error(), Some(libc::EMLINK));
    });
}

#[test]
fn a_path_in_a_bucket() {
    capped(Mount::of(&Bucket::new("limits"), &[]), |mount| {
        assert_eq!(nest(mount, &"n".repeat(200)), (5, Errno::NAMETOOLONG));
    });
}

#[test]
fn a_message_to_the_master() {
    capped(Mount::without_source(&[]), |mount| {
        let address = format!("unix:{}/master.sock", mount.cache_dir().display());
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let masters = Masters::new(Network::default(), &[address]).unwrap();
            let request = &pb::LookupRequest { name: "n".repeat(33 << 20), ..Default::default() };
            let sent = masters.call(DEADLINE, |mut master| async move { master.lookup(request.clone()).await }).await;
            let message = sent.unwrap_err().message;
            assert!(message.contains("too large"), "{message}");
        });
    });
}

#[test]
fn a_config_file() {
    let spec = |text: String| format!("apiVersion: larderfs.io/v1alpha1\nkind: CacheMount\nspec:\n  {text}\n");
    let doubling = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect::<String>();
    let rules = |count: usize, glob: &str| (0..count).map(|n| format!("\n  - path: '{n}{glob}'")).collect::<String>();
    for (text, cause) in [
        ("# padding\n".repeat(200_000), "1 MiB"),
        (spec(format!("ttl: {}", "1".repeat(70_000))), "64 KiB"),
        (spec(format!("rules: {}", "[".repeat(900_000))), "brackets"),
        (spec(format!("rules: {}{}", "[".repeat(9000), "]".repeat(9000))), "recursion limit"),
        ("- ".repeat(400_000), "recursion limit"),
        (format!("a0: &a0 x\n{doubling}"), "limit"),
        (format!("a: &a {}\nb: [{}]", "x".repeat(500_000), "*a,".repeat(100_000)), "aliases"),
        (spec(format!("rules:{}", rules(65, ""))), "at most 64"),
        (spec(format!("rules:{}", rules(1, &"?".repeat(512)))), "512 bytes"),
    ] {
        let home = tempfile::tempdir().unwrap();
        fs::write(home.path().join("mount.yaml"), text).unwrap();
        let mut command = Command::new("prlimit");
        command.args(CAPS).arg(larder_binary()).args(["mount", "--config=mount.yaml", "--cache-dir=cache", "mnt"]);
        let line = run(command.current_dir(&home)).refusal();
        assert!(line.contains(cause) && line.len() < 400, "no {cause:?} in: {line:.400}");
    }
}
