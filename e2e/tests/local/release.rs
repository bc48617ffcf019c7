//! What is shipped works away from the checkout.

use std::{fs, path::Path, process::Command};

use larder_e2e::{larder_binary, run, sh};

#[test]
fn the_tarball_mounts_a_directory() {
    let home = tempfile::tempdir().unwrap();
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/dist");
    run(Command::new(script).arg(larder_binary()).arg(home.path())).text();
    fs::create_dir(home.path().join("source")).unwrap();
    fs::write(home.path().join("source/old"), "old\n").unwrap();
    let shown = sh(
        home.path(),
        "sha256sum --quiet -c SHA256SUMS; tar -xf larder-*.tar.gz --strip-components 1; test -s docs/cli.md
        ./larder mount source mnt --cache-dir cache &
        until mountpoint -q mnt; do kill -0 $!; sleep 0.1; done
        cat mnt/old; echo new > mnt/new
        kill $!; wait $!; cat source/new",
    );
    assert_eq!(shown, "old\nnew\n");
}
