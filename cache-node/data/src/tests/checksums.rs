//! Checksums on disk, the index's budget, damage to the store's own files, and the migration from format 1.

use super::{
    faults::{cut, manifest, power_cut},
    *,
};

fn copy_folder(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    for path in files_under(from) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(path, copy).unwrap();
    }
}

fn flip_bit(path: &Path, bit: u64) {
    let mut bytes = fs::read(path).unwrap();
    bytes[bit as usize / 8] ^= 1 << (bit % 8);
    fs::write(path, bytes).unwrap();
}

/// Where each record of a manifest ends.
fn record_ends(path: &Path) -> Vec<u64> {
    let bytes = fs::read(path).unwrap();
    let next = |at: &usize| Some(at + 12 + u32::from_le_bytes(bytes.get(at + 4..at + 8)?.try_into().unwrap()) as usize);
    std::iter::successors(next(&0), next).map(|end| end as u64).collect()
}

/// A stopped node with a cached file, and one that was cached and then changed in place.
struct Folder {
    world: Arc<World>,
    tiers: Vec<Tier>,
    saved: PathBuf,
    cached: (Content, Vec<u8>),
    base: (Content, Vec<u8>),
    dirty: (Content, Vec<u8>),
}

impl Folder {
    async fn new(checkpoint: bool) -> Self {
        let world = World::new();
        let node = world.node("a", 64 * MIB).await;
        let (cached, base) = (world.object(1, 2 * BLOCK + 5).await, world.object(2, 2 * BLOCK).await);
        node.read(&cached.0).await.unwrap();
        node.read(&base.0).await.unwrap();
        let (draft, mut bytes) = (node.edit(&base.0).await, base.1.clone());
        draft.write(7, "changed".into()).await.unwrap();
        bytes[7..14].copy_from_slice(b"changed");
        let dirty = (node.publish(&draft, &base.0, 1, false).await, bytes);
        drop(draft);
        if checkpoint {
            node.data.store.checkpoint(0);
        }
        let ((world, tiers), saved) = (node.stop().await, world.dir.path().join("saved"));
        copy_folder(&tiers[0].path, &saved);
        Self { world, tiers, saved, cached, base, dirty }
    }

    /// Format 1 had the same records, but for those of checkpoints.
    async fn of_format_1() -> Self {
        let folder = Self::new(false).await;
        fs::write(folder.saved.join("format"), "larder-store 1\n").unwrap();
        fs::remove_file(folder.saved.join("checksums")).unwrap();
        folder
    }

    fn restore(&self) -> &Path {
        copy_folder(&self.saved, &self.tiers[0].path);
        &self.tiers[0].path
    }

    async fn assert_whole(&self) {
        let node = self.world.node_with(self.tiers.clone()).await;
        for (content, bytes) in [&self.cached, &self.dirty] {
            assert_same(&node.read(content).await.unwrap(), bytes);
        }
        assert_eq!((node.downloaded(), node.data.dirty().len()), (0, 1));
        node.stop().await;
    }

    fn assert_recovers(&self) {
        let out = tempfile::tempdir().unwrap();
        let recovered = crate::recover(&self.tiers[0].path, out.path()).unwrap();
        assert_same(&fs::read(&recovered[0].to).unwrap(), &self.dirty.1);
    }
}

#[tokio::test]
async fn checksums_leave_memory_and_the_manifest_and_still_catch_damage() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let (content, bytes) = world.object(1, 32 * MIB).await;
    node.read(&content).await.unwrap();
    node.data.store.checkpoint(0);
    node.data.store.compact(0).unwrap();
    let blocks = content.size / BLOCK;
    assert!(node.data.store.index_usage() < 2 * blocks && manifest(&node.dir()).metadata().unwrap().len() < 2 * blocks);
    let node = power_cut(node, |_| ()).await;
    assert_same(&node.read(&content).await.unwrap(), &bytes);
    assert_eq!(node.downloaded(), 0);
    flip(&node.data_files()[0], 20 * MIB);
    assert_same(&node.read(&content).await.unwrap(), &bytes);
    assert_eq!(node.counters().cache_errors.get(), 1);
}

#[tokio::test]
async fn an_index_over_its_budget_evicts_clean_files_only() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let (written, mut cached) = (node.write_new(b"dirty", 1).await, Vec::new());
    for seed in 0..20 {
        cached.push(world.object(seed, 10).await.0);
        node.read(&cached[seed as usize]).await.unwrap();
    }
    node.data.store.limit_index(node.data.store.index_usage() / 4);
    eventually("five are left", || cached.iter().filter(|content| node.has_whole(content)).count() == 5).await;
    assert!(node.has_whole(&written) && node.has_whole(&cached[19]));
    node.write_new(b"still writable", 1).await;
}

#[tokio::test]
async fn a_flipped_bit_in_the_stores_own_files_costs_nothing() {
    let folder = Folder::new(true).await;
    for (name, step) in [("format", 13), ("checksums", 401), ("manifest-0", 211)] {
        let bits = folder.saved.join(name).metadata().unwrap().len() * 8;
        for bit in (0..bits).rev().step_by(step) {
            flip_bit(&folder.restore().join(name), bit);
            folder.assert_recovers();
            folder.assert_whole().await;
        }
    }
    // The digit, which would make it format 3.
    flip_bit(&folder.restore().join("format"), 13 * 8);
    folder.assert_whole().await;
}

#[tokio::test]
async fn a_lost_record_gives_no_wrong_byte_and_deletes_no_dirty_data() {
    let folder = Folder::new(true).await;
    for end in record_ends(&manifest(&folder.saved)) {
        flip(&manifest(folder.restore()), end - 1);
        let node = folder.world.node_with(folder.tiers.clone()).await;
        for (content, bytes) in [&folder.cached, &folder.base] {
            assert_same(&node.read(content).await.unwrap(), bytes);
        }
        match node.read(&folder.dirty.0).await {
            Ok(read) => assert_same(&read, &folder.dirty.1),
            Err(_) => {
                let kept = |path: &PathBuf| fs::read(path).is_ok_and(|bytes| bytes == folder.dirty.1);
                let listed = || !node.data.dirty().is_empty() && node.data_files().iter().any(kept);
                eventually("it is kept", || listed() || files_under(&node.dir().join("lost")).iter().any(kept)).await;
            }
        }
        node.stop().await;
    }
}

#[tokio::test]
async fn a_checkpoint_that_a_crash_cuts_short_loses_nothing() {
    let (before, folder) = (Folder::new(false).await, Folder::new(true).await);
    let recorded = record_ends(&manifest(&before.saved)).len();
    let end = record_ends(&manifest(&folder.saved))[recorded - 1];
    for written in [0, 5, 600] {
        let dir = folder.restore();
        cut(&manifest(dir), end);
        cut(&dir.join("checksums"), written);
        folder.assert_whole().await;
    }
}

#[tokio::test]
async fn a_migration_can_be_cut_short_at_each_step() {
    let folder = Folder::of_format_1().await;
    let dir = folder.restore();
    folder.assert_recovers();
    assert_eq!(fs::read_to_string(dir.join("format")).unwrap(), "larder-store 1\n", "recovering migrates nothing");
    folder.assert_whole().await;
    let [format, checksums, new] = ["format", "checksums", "manifest-0"].map(|name| fs::read(dir.join(name)).unwrap());
    assert!(format.starts_with(b"larder-store 2\n") && !checksums.is_empty());
    let put = |name, bytes: &[u8]| fs::write(dir.join(name), bytes).unwrap();
    let steps: [&dyn Fn(); 6] = [
        &|| put("checksums", &checksums[..9]),
        &|| (put("checksums", &checksums), put("manifest.part", &new[..new.len() / 2])).0,
        &|| (fs::remove_file(dir.join("manifest.part")).unwrap(), put("manifest.new", &new)).0,
        &|| put("format", &format[..15]),
        &|| put("format", &format),
        &|| fs::remove_file(dir.join("manifest-0")).unwrap(),
    ];
    for (done, recover_first) in (1..=steps.len()).flat_map(|done| [(done, false), (done, true)]) {
        folder.restore();
        steps[..done].iter().for_each(|step| step());
        if recover_first {
            folder.assert_recovers();
        }
        folder.assert_whole().await;
        assert!(!dir.join("manifest.part").exists() && !dir.join("manifest.new").exists());
    }
}

#[tokio::test]
async fn a_migration_remembers_that_the_manifest_was_damaged() {
    let folder = Folder::of_format_1().await;
    flip(&manifest(folder.restore()), record_ends(&manifest(&folder.saved))[1] - 1);
    let node = folder.world.node_with(folder.tiers.clone()).await;
    eventually("the file is moved aside", || files_under(&node.dir().join("lost")).len() == 1).await;
}

#[tokio::test]
async fn checksums_that_are_deleted_under_a_dirty_file_are_written_again() {
    let (node, bytes) = (World::new().node("a", 64 * MIB).await, pattern(1, MIB));
    let written = node.write_new(&bytes, 1).await;
    node.data.store.checkpoint(0);
    fs::remove_file(node.dir().join("checksums")).unwrap();
    node.data.store.sync(written.content_id()).unwrap();
    assert_same(&node.restart().await.read(&written).await.unwrap(), &bytes);
}
