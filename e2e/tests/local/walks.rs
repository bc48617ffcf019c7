//! A walk of a tree is listed ahead, in few requests or in many at once, and nothing else pays for that.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
    thread::sleep,
    time::Duration,
};

use larder_e2e::{Call, Delivery, FlatBucket, Kind, Mount, Reply, run, wait_until};

const ROOT: &str = "walks/";
const FILES: &str = "find . -type f -printf '%P\\n' | LC_ALL=C sort";

fn is_flat(call: &Call) -> bool {
    call.kind() == Kind::List && call.query("delimiter").is_none()
}

/// `folders` of them, each with `files` files and up to four folders.
fn nested(top: &str, folders: usize, files: usize) -> Vec<String> {
    let mut paths = vec![top.to_owned()];
    (1..folders).for_each(|n| paths.push(format!("{}/d{n}", paths[(n - 1) / 4])));
    paths.iter().flat_map(|path| (0..files).map(move |n| format!("{path}/{n}"))).collect()
}

fn wide(top: &str, folders: usize, files: usize) -> Vec<String> {
    (0..folders * files).map(|n| format!("{top}/{:04}/{}", n / files, n % files)).collect()
}

fn lines(keys: &[String]) -> String {
    BTreeSet::from_iter(keys).into_iter().flat_map(|key| [key, "\n"]).collect()
}

struct Rig {
    mount: Mount,
    bucket: FlatBucket,
    /// Listings before the test's own.
    before: usize,
}

impl Rig {
    fn new(keys: &[String], refresh_interval: &str) -> Self {
        let bucket =
            FlatBucket::with_pages_of(1000, keys.iter().map(|key| (format!("{ROOT}{key}"), b"old".into())).collect());
        let endpoint = format!("endpoint={}", bucket.proxy.endpoint());
        let flags = ["--option", &endpoint, "--refresh-interval", refresh_interval, "--write-mode", "through"];
        let mount = Mount::new(&format!("s3://data/{ROOT}"), &flags).started();
        Self { mount, before: bucket.proxy.count(Kind::List), bucket }
    }

    /// With the latency of a cloud, without which a walker is no slower than the listing ahead of it.
    fn distant(keys: &[String]) -> Self {
        let rig = Self::new(keys, "0");
        rig.bucket.intercept(|call, carry_out| {
            sleep(Duration::from_millis(if call.kind() == Kind::List { 100 } else { 0 }));
            carry_out()
        });
        rig
    }

    fn listings(&self) -> usize {
        self.bucket.proxy.count(Kind::List) - self.before
    }

    fn put_outside(&self, key: &str) {
        self.bucket.objects().insert(format!("{ROOT}{key}"), b"new".into());
    }

    /// Begins a walk of `top`, which is `wide`, and returns once its folders from the 40th on are known to be listed.
    fn list_ahead(&self) {
        self.mount.sh("ls top");
        let mut folders = 0..40;
        wait_until("a visit that needs no request", || {
            let before = self.listings();
            self.mount.sh(&format!("ls top/{:04}", folders.next().unwrap()));
            self.listings() == before
        });
    }
}

#[test]
fn a_walk_of_many_small_folders_takes_few_requests() {
    let keys = nested("top", 1000, 3);
    let rig = Rig::distant(&keys);
    assert_eq!(rig.mount.sh(FILES), lines(&keys));
    assert!(rig.listings() < 50, "{}", rig.listings());
}

#[test]
fn so_do_a_glob_and_a_load() {
    let rig = Rig::distant(&[wide("glob", 300, 2), nested("load", 300, 1)].concat());
    assert_eq!(rig.mount.sh("ls glob/*/1 | wc -l"), "300\n");
    let for_glob = rig.listings();
    run(rig.mount.larder().args(["load", "--wait"]).arg(rig.mount.path("load"))).text();
    assert_eq!(rig.bucket.proxy.count(Kind::Get), 300);
    assert!(for_glob < 30 && rig.listings() - for_glob < 60, "{for_glob} of {}", rig.listings());
}

#[test]
fn a_walk_does_not_wait_for_a_listing_of_what_lies_before_it() {
    let keys = nested("top", 500, 3);
    let rig = Rig::distant(&[nested("before", 10_000, 3), keys.clone()].concat());
    assert_eq!(rig.mount.sh("ls >/dev/null; find top -type f | LC_ALL=C sort"), lines(&keys));
    assert!(rig.listings() < 120, "{}", rig.listings());
}

#[test]
fn large_folders_are_listed_before_the_walker_comes_to_them() {
    let keys = wide("top", 40, 600);
    let (rig, own) = (Rig::new(&keys, "0"), Arc::new(Mutex::new(0)));
    let counted = own.clone();
    rig.bucket.intercept(move |call, carry_out| {
        *counted.lock().unwrap() += usize::from(!is_flat(call));
        sleep(Duration::from_millis(100));
        carry_out()
    });
    assert_eq!(rig.mount.sh(FILES), lines(&keys));
    let own = *own.lock().unwrap();
    assert!(own < 20 && rig.listings() < 60, "{own} of {}", rig.listings());
}

#[test]
fn one_ls_or_one_deep_path_lists_nothing_ahead_and_a_short_walk_little() {
    let rig = Rig::new(&[nested("a", 10_000, 3), nested("b", 10_000, 3)].concat(), "0");
    let asked = Arc::new(Mutex::new(Vec::new()));
    let noted = asked.clone();
    rig.bucket.intercept(move |call, carry_out| {
        // The master's check of a new volume, for one key, may come after the mount has started.
        let is_check = call.query("max-keys").is_some_and(|limit| limit == "1");
        noted.lock().unwrap().extend(call.query("prefix").filter(|_| !is_check));
        carry_out()
    });
    rig.mount.sh("ls -l; cat a/d1/d5/d21/d85/0");
    let path = ["", "a/", "a/d1/", "a/d1/d5/", "a/d1/d5/d21/", "a/d1/d5/d21/d85/"];
    assert_eq!(*asked.lock().unwrap(), path.map(|prefix| format!("{ROOT}{prefix}")));
    rig.mount.sh("ls b b/d1 b/d2");
    // Whatever else was to be sent would be by the end of these.
    rig.mount.sh("for n in $(seq 20); do echo >new; done");
    let asked = asked.lock().unwrap();
    assert!(asked.len() <= path.len() + 3 * 3, "{asked:?}");
}

#[test]
fn a_flat_listing_that_fails_or_hangs_fails_no_call() {
    let keys = nested("top", 60, 2);
    for reply in [Reply::error(403, "AccessDenied"), Reply::new(200, "").delivered(Delivery::Withheld)] {
        let (rig, flat) = (Rig::new(&keys, "0"), Arc::new(Mutex::new(0)));
        let counted = flat.clone();
        rig.bucket.intercept(move |call, carry_out| {
            *counted.lock().unwrap() += usize::from(is_flat(call));
            if is_flat(call) { reply.clone() } else { carry_out() }
        });
        assert_eq!(rig.mount.sh(FILES), lines(&keys));
        assert!((1..10).contains(&*flat.lock().unwrap()));
    }
}

#[test]
fn a_listing_from_before_our_own_changes_neither_brings_back_nor_drops_a_name() {
    let rig = Rig::new(&wide("top", 50, 2), "0");
    rig.list_ahead();
    rig.put_outside("top/0042/outside");
    rig.mount.sh("cd top; rm 0040/0; mv 0040/1 0041/moved; mv 0042 renamed; rm -r 0043; mv 0044 0043; mkdir 0044");
    rig.mount.flush();
    let wanted = "0040:\n\n0041:\n0\n1\nmoved\n\n0043:\n0\n1\n\n0044:\n\nrenamed:\n0\n1\noutside\n";
    assert_eq!(rig.mount.sh("cd top; LC_ALL=C ls 0040 0041 0043 0044 renamed"), wanted);
    let files = Vec::from_iter(
        rig.bucket.objects().keys().filter(|key| !key.ends_with('/')).map(|key| key[ROOT.len()..].to_owned()),
    );
    assert_eq!(rig.mount.sh(FILES), lines(&files));
}

#[test]
fn a_refresh_an_invalidation_and_a_load_drop_what_was_listed_ahead() {
    for command in [&["refresh"][..], &["invalidate"], &["load", "--wait"]] {
        let rig = Rig::new(&wide("top", 50, 1), "0");
        rig.list_ahead();
        rig.put_outside("top/0045/outside");
        run(rig.mount.larder().args(command).arg(rig.mount.path("top"))).text();
        assert_eq!(rig.mount.sh("ls top/0045"), "0\noutside\n", "{command:?}");
    }
}

#[test]
fn what_was_listed_ahead_is_not_shown_beyond_the_refresh_interval() {
    let rig = Rig::new(&wide("top", 50, 1), "6s");
    rig.list_ahead();
    rig.put_outside("top/0045/outside");
    sleep(Duration::from_secs(6));
    assert_eq!(rig.mount.sh("ls top/0045"), "0\noutside\n");
}
