//! Real programs on a mount. After each, the bucket must hold what the mount shows.

use std::fs;

use larder_e2e::{Bucket, Mount, sh};

const TREE: &str = "/usr/include/linux/netfilter";

fn mount(name: &str, flags: &[&str]) -> (Bucket, Mount) {
    let bucket = Bucket::new(name);
    let mount = Mount::of(&bucket, flags).started();
    (bucket, mount)
}

#[track_caller]
pub fn assert_flushed_bucket_matches(bucket: &Bucket, mount: &Mount) {
    mount.flush();
    let copy = tempfile::tempdir().unwrap();
    bucket.download(copy.path());
    let sums = "find . -type f -print0 | sort -z | xargs -0 sha256sum";
    assert_eq!(sh(copy.path(), sums), mount.sh(sums));
    assert_eq!(mount.sh("find . -name '*.conflict-*'"), "");
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

/// A command that does `operations` of every kind that fsx has, to the file `fsx` in the mount.
pub fn fsx(mount: &Mount, operations: u32, seed: u64) -> String {
    let weights = "close_open truncate fsync fdatasync invalidate posix_fallocate punch_hole sendfile posix_fadvise copy_file_range";
    let weights: String = weights.split(' ').map(|operation| format!("{operation} = 1\n")).collect();
    // Longer than a few blocks, so that operations cross their ends.
    fs::write(mount.scratch("fsx.toml"), format!("flen = 3500000\n[weights]\n{weights}")).unwrap();
    format!("fsx -N {operations} -S {seed} -f ../fsx.toml -P .. fsx 2>&1 | tail -n 40")
}

/// A tree with what archives trip over: owners, modes, old times, links, and empty and sparse files.
fn make_tree(mount: &Mount) {
    mount.sh(&format!(
        "cp -a {TREE} ../tree; cd ../tree
         mkdir -m 700 empty; touch 'no bytes'; ln -s ipset/ip_set.h link; ln -s nowhere broken
         truncate -s 3M sparse; echo end >>sparse; echo ro >readonly; chmod 444 readonly
         chown -h 12:34 link sparse; touch -d '2001-02-03 04:05:06.789' sparse empty"
    ));
}

#[test]
fn tar_unpacks_what_it_packed() {
    let (bucket, mount) = mount("tar", &[]);
    make_tree(&mount);
    mount.sh("tar -C .. -cSf tree.tar tree; tar -xf tree.tar; tar -df tree.tar; diff -r --no-dereference tree ../tree");
    assert_flushed_bucket_matches(&bucket, &mount);
    assert_eq!(bucket.get("tree/empty/").unwrap(), b"");
}

#[test]
fn a_second_rsync_copies_nothing() {
    let (bucket, mut mount) = mount("rsync", &[]);
    make_tree(&mount);
    let rsync = "rsync -ai --modify-window=-1 ../tree/ tree/";
    assert!(mount.sh(rsync).contains("sparse"));
    assert_eq!(mount.sh(rsync), "");
    assert_flushed_bucket_matches(&bucket, &mount);

    // Nor do an upload, a restart and a refresh change the times and modes.
    mount.stop();
    mount.flags.extend(["--consistency".into(), "always".into()]);
    mount.start();
    assert_eq!(mount.sh(&format!("{rsync} --checksum; {rsync}")), "");
}

#[test]
fn git_clones_commits_and_collects() {
    let (bucket, mount) = mount("git", &[]);
    mount.sh(&format!(
        "export GIT_CONFIG_GLOBAL=/dev/null GIT_{{AUTHOR,COMMITTER}}_{{NAME=Test,EMAIL=test@larder.test}}
         cp -a {TREE} ../origin
         (cd ../origin; git init -qb main; git add .; git commit -qm first)
         git clone -q ../origin clone; cd clone
         git checkout -qb work
         for n in 1 2 3; do echo $n | tee -a xt_mark.h >new-$n; git add .; git commit -qm $n; done
         git mv ipset moved; git commit -qm move; git checkout -q main; git merge -q work
         git gc -q --prune=now; git fsck --full --strict
         test -z \"$(git status --porcelain)\"; test $(git rev-list --count HEAD) = 5"
    ));
    assert_flushed_bucket_matches(&bucket, &mount);
}

#[test]
fn sqlite_takes_three_writers_with_either_journal() {
    let (bucket, mount) = mount("sqlite", &[]);
    for journal in ["wal", "delete"] {
        let found = mount.sh(&format!(
            "db() {{ sqlite3 -bail -cmd '.timeout 120000' {journal}.db \"$@\"; }}
             db 'pragma journal_mode={journal}; create table t(b); create table c(n); insert into c values(0)'
             step='begin immediate; insert into t values(randomblob(3000)); update c set n=n+1; commit;'
             for _ in 1 2 3; do
               for _ in $(seq 40); do echo \"$step\"; done | db & writers+=($!)
             done
             for writer in ${{writers[@]}}; do wait $writer; done
             db 'vacuum; pragma integrity_check; select count(*) from t; select n from c'"
        ));
        assert_eq!(found, format!("{journal}\nok\n120\n120\n"));
    }
    assert_flushed_bucket_matches(&bucket, &mount);
}

#[test]
fn fsx_passes() {
    let (bucket, mount) = mount("fsx", &[]);
    assert!(mount.sh(&fsx(&mount, 2000, 1)).contains("A-OK"));
    assert_flushed_bucket_matches(&bucket, &mount);
}

#[test]
fn fsx_passes_in_through_mode_without_passthrough() {
    let (bucket, mount) = mount("fsx-through", &["--passthrough=false", "--write-mode", "through"]);
    assert!(mount.sh(&fsx(&mount, 300, 2)).contains("A-OK"));
    assert_flushed_bucket_matches(&bucket, &mount);
}

#[test]
fn a_directory_source_ends_up_as_plain_files() {
    let source = tempfile::tempdir().unwrap();
    let mount = Mount::new(source.path().to_str().unwrap(), &[]).started();
    mount.sh(&format!("cp -r {TREE} tree; mkdir empty"));
    mount.flush();
    mount.sh("mv tree moved; rm -r moved/ipset; echo more >>moved/xt_mark.h; mv moved/xt_u32.h moved/xt_time.h");
    mount.flush();
    mount.sh(&format!("diff -r . {}", source.path().display()));
}
