//! Random operations from three nodes, compared with a map. `LARDER_SEED` and `LARDER_STEPS` replay or lengthen a run.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_cache_node::fs::Change;
use larder_e2e::{assert_same, pattern};
use larder_protocol::policy::VolumeSpec;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{client::Client, rig::Rig};

#[derive(Default)]
struct Model {
    directories: BTreeSet<String>,
    files: BTreeMap<String, Vec<u8>>,
}

impl Model {
    fn names_in(&self, directory: &str) -> Vec<String> {
        self.files.keys().filter_map(|path| path.strip_prefix(directory)?.strip_prefix('/')).map(Into::into).collect()
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Mostly small, and often across a block's edge.
fn length(rng: &mut StdRng) -> usize {
    let most = [10, 5000, 700_000][rng.random_range(0..3)];
    rng.random_range(1..most)
}

async fn step(rng: &mut StdRng, model: &mut Model, client: &Client, at: &str) {
    let mut pick = || format!("d{}", rng.random_range(0..3));
    let (directory, other) = (pick(), pick());
    let (path, to) =
        (format!("{directory}/f{}", rng.random_range(0..3)), format!("{other}/f{}", rng.random_range(0..3)));
    let (has_directory, has_other) = (model.directories.contains(&directory), model.directories.contains(&other));
    let exists = model.files.contains_key(&path);
    let expect = |result: larder_protocol::Result<()>, ok: bool, what: &str| {
        assert_eq!(result.is_ok(), ok, "{at}: {what} {path}: {result:?}");
        ok
    };
    match rng.random_range(0..20) {
        0..=5 => {
            let (data, offset) = (pattern(rng.random(), length(rng)), length(rng));
            let (flags, offset) =
                [(libc::O_TRUNC, Some(0)), (0, Some(offset)), (libc::O_APPEND, None)][rng.random_range(0..3)];
            if expect(client.change(&path, flags, offset.map(|at| at as u64), &data).await, has_directory, "write") {
                let file = model.files.entry(path.clone()).or_default();
                file.truncate(if flags == libc::O_TRUNC { 0 } else { usize::MAX });
                let offset = offset.unwrap_or(file.len());
                file.resize(file.len().max(offset + data.len()), 0);
                file[offset..][..data.len()].copy_from_slice(&data);
            }
        }
        6 if exists => {
            let (size, node) = (length(rng), client.stat(&path).await.unwrap().node);
            let change = Change { size: Some(size as u64), ..Change::default() };
            expect(client.mount.change(client.caller(), node, change).await.map(drop), true, "truncate");
            model.files.get_mut(&path).unwrap().resize(size, 0);
        }
        7 | 8 if path != to => {
            if expect(client.rename(&path, &to).await, exists && has_other, "rename") {
                let data = model.files.remove(&path).unwrap();
                model.files.insert(to, data);
            }
        }
        9 => {
            expect(client.remove(&path, false).await, exists, "unlink");
            model.files.remove(&path);
        }
        10 => {
            expect(client.mkdir(&directory).await, !has_directory, "mkdir");
            model.directories.insert(directory);
        }
        11 if directory != other => {
            let ok = has_directory && model.names_in(&other).is_empty();
            if expect(client.rename(&directory, &other).await, ok, "rename the directory of") {
                for name in model.names_in(&directory) {
                    let data = model.files.remove(&format!("{directory}/{name}")).unwrap();
                    model.files.insert(format!("{other}/{name}"), data);
                }
                model.directories.remove(&directory);
                model.directories.insert(other);
            }
        }
        12 if has_directory => assert_eq!(client.list(&directory).await.unwrap(), model.names_in(&directory), "{at}"),
        13 if exists => {
            let content = client.stat(&path).await.unwrap().inode.content.clone().unwrap();
            client.mount.volume.data.evict(content.content_id()).await;
        }
        14 if rng.random_bool(0.3) => client.flush().await,
        _ => match (client.read(&path).await, model.files.get(&path)) {
            (Ok(found), Some(wanted)) => assert_same(&found, wanted, &format!("{at}: {path}")),
            (Err(error), None) if error.errno == libc::ENOENT => {}
            (found, _) => panic!("{at}: read {path}: {:?}", found.map(|bytes| bytes.len())),
        },
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_and_the_source_agree_with_a_map() {
    let seed = setting("LARDER_SEED", 1);
    let (rig, clients) = Rig::with_nodes::<3>(Duration::from_secs(12), VolumeSpec::default()).await;
    let (mut rng, mut model) = (StdRng::seed_from_u64(seed), Model::default());
    std::fs::create_dir(rig.source.join("d0")).unwrap();
    model.directories.insert("d0".into());
    for index in 0..3 {
        let (path, data) = (format!("d0/f{index}"), pattern(index, 1_500_000));
        std::fs::write(rig.source.join(&path), &data).unwrap();
        model.files.insert(path, data);
    }
    for number in 0..setting("LARDER_STEPS", 600) {
        let node = rng.random_range(0..clients.len());
        step(&mut rng, &mut model, &clients[node], &format!("seed {seed}, step {number}, node {node}")).await;
    }
    clients[0].flush().await;
    let objects = rig.objects();
    assert_eq!(Vec::from_iter(objects.keys()), Vec::from_iter(model.files.keys()), "seed {seed}");
    for (path, wanted) in &model.files {
        assert_same(&objects[path], wanted, &format!("seed {seed}: the object {path}"));
    }
}
