use super::*;

/// Stops the node, lets `lose` undo what had not reached the disk, and boots again.
pub async fn power_cut(node: Node, lose: impl FnOnce(&Path)) -> Node {
    let dir = node.dir();
    let (world, tiers) = node.stop().await;
    lose(&dir);
    Node::start(world, tiers, "second boot").await
}

pub fn manifest(dir: &Path) -> PathBuf {
    files_under(dir).into_iter().find(|path| path.to_string_lossy().contains("manifest-")).unwrap()
}

pub fn cut(path: &Path, len: u64) {
    fs::OpenOptions::new().write(true).open(path).unwrap().set_len(len).unwrap();
}

#[tokio::test]
async fn damaged_or_deleted_cache_files_are_read_from_the_source() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let (content, bytes) = world.object(1, 3 * MIB).await;
    node.read(&content).await.unwrap();
    let harms: [fn(&Path); 3] =
        [|path| flip(path, MIB + 5), |path| cut(path, 9), |path| fs::remove_file(path).unwrap()];
    let mut node = node;
    for harm in harms {
        node = node.restart().await;
        eventually("only one file is left", || node.data_files().len() == 1).await;
        harm(&node.data_files()[0]);
        assert_same(&node.read(&content).await.unwrap(), &bytes);
        assert_eq!(node.counters().cache_errors.get(), 1);
        node.read(&content).await.unwrap();
        assert_same(&node.passthrough(&content).unwrap(), &bytes);
    }
}

#[tokio::test]
async fn the_scrub_keeps_flipped_bits_from_passthrough() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let (bad, good) = (world.object(1, 2 * MIB).await.0, world.object(2, 2 * MIB).await.0);
    node.read(&bad).await.unwrap();
    flip(&node.data_files()[0], 2 * MIB - 1);
    node.read(&good).await.unwrap();
    node.data.scrub().await;
    assert_eq!([&bad, &good].map(|content| node.passthrough(content).is_some()), [false, true]);
}

#[tokio::test]
async fn a_disk_that_takes_no_files_only_slows_reads() {
    let world = World::new();
    let node =
        world.node_with(vec![world.tier("a", Medium::Ssd, 64 * MIB), world.tier("b", Medium::Hdd, 64 * MIB)]).await;
    fs::write(node.dir().join("data"), "in the way").unwrap();
    let mut cached = Vec::new();
    for seed in 0..5 {
        let (content, bytes) = world.object(seed, 1000).await;
        assert_same(&node.read(&content).await.unwrap(), &bytes);
        cached.push(node.has_whole(&content));
    }
    assert_eq!(cached, [false, false, false, true, true]);
    assert_eq!((node.counters().cache_errors.get(), node.downloaded()), (3, 5000));
}

#[tokio::test]
async fn a_folder_that_is_deleted_under_us_is_started_afresh() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let (content, bytes) = world.object(1, 2 * MIB).await;
    node.read(&content).await.unwrap();
    let trash = world.dir.path().join("trash");
    fs::rename(node.dir(), &trash).unwrap();
    fs::remove_dir_all(trash).unwrap();
    assert_same(&node.read(&content).await.unwrap(), &bytes);
    eventually("it is noticed", || !node.has_whole(&content) && files_under(&node.dir()).len() >= 4).await;
    let (id, written) = (node.member().id, node.write_new(b"new", 1).await);
    let node = node.restart().await;
    assert_eq!((node.member().id, node.read(&written).await.unwrap()), (id, b"new".to_vec()));
}

#[tokio::test]
async fn an_undo_file_that_is_deleted_under_a_dirty_version_is_written_again() {
    let (node, bytes) = (World::new().node("a", 64 * MIB).await, pattern(1, MIB));
    let first = node.write_new(&bytes, 1).await;
    let draft = node.edit(&first).await;
    draft.write(7, "second".into()).await.unwrap();
    fs::remove_file(node.dir().join("undo")).unwrap();
    node.publish(&draft, &first, 1, true).await;
    drop(draft);
    assert_same(&node.restart().await.stream(&first).await.unwrap(), &bytes);
}

#[tokio::test]
async fn a_crash_during_a_download_leaves_no_orphan_and_no_partial_file_is_served() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let ((content, bytes), (other, _)) = (world.object(1, 4 * MIB).await, world.object(2, MIB).await);
    node.data.reader(node.file(&content)).read(0, 10).await.unwrap();
    let (manifest, recorded) = (manifest(&node.dir()), fs::metadata(manifest(&node.dir())).unwrap().len());
    node.read(&content).await.unwrap();
    node.read(&other).await.unwrap();
    let (world, tiers) = node.stop().await;
    cut(&manifest, recorded + 5);
    let node = world.node_with(tiers).await;
    eventually("only what was recorded is left", || node.data_files().len() == 1 && node.on_disk() < 2 * BLOCK).await;
    assert_eq!(node.passthrough(&content), None);
    assert_same(&node.read(&content).await.unwrap(), &bytes);
    assert_eq!(node.downloaded(), 4 * MIB - BLOCK);
}

#[tokio::test]
async fn a_damaged_manifest_costs_only_the_damaged_records_and_deletes_nothing() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let first_record = fs::metadata(manifest(&node.dir())).unwrap().len();
    let (_, kept, dir) = (node.write_new(b"lost", 1).await, node.write_new(b"kept", 1).await, node.dir());
    let (world, tiers) = node.stop().await;
    flip(&manifest(&dir), first_record + 20);
    let node = world.node_with(tiers).await;
    assert_eq!(node.read(&kept).await.unwrap(), b"kept");
    eventually("it is moved aside", || files_under(&dir.join("lost")).len() == 1).await;
    assert_eq!(fs::read(&files_under(&dir.join("lost"))[0]).unwrap(), b"lost");
}

#[tokio::test]
async fn what_a_damaged_manifest_does_not_name_is_kept_until_it_can_be_moved_aside() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let first_record = fs::metadata(manifest(&node.dir())).unwrap().len();
    let (_, _, dir) = (node.write_new(b"lost", 1).await, node.write_new(b"kept", 1).await, node.dir());
    let (world, tiers) = node.stop().await;
    flip(&manifest(&dir), first_record + 20);
    fs::write(dir.join("lost"), "in the way").unwrap();
    let node = world.node_with(tiers).await;
    node.data.store.compact(0).unwrap();
    let (world, tiers) = node.stop().await;
    fs::remove_file(dir.join("lost")).unwrap();
    let _node = world.node_with(tiers).await;
    eventually("it is moved aside", || files_under(&dir.join("lost")).len() == 1).await;
    assert_eq!(fs::read(&files_under(&dir.join("lost"))[0]).unwrap(), b"lost");
}

#[tokio::test]
async fn the_manifest_does_not_grow_without_end() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let content = node.write_new(b"kept", 1).await;
    for round in 0..1000 {
        node.data.relabel(content.content_id(), format!("{round:1000}")).await;
    }
    let size = || {
        files_under(&node.dir()).iter().filter_map(|path| fs::metadata(path).ok()).map(|file| file.len()).sum::<u64>()
    };
    eventually("it is compacted", || size() < 600_000).await;
    let node = node.restart().await;
    assert_eq!((node.read(&content).await.unwrap(), node.data.dirty()[0].0.path.trim()), (b"kept".to_vec(), "999"));
}

#[tokio::test]
async fn after_a_power_cut_a_file_is_checked_before_passthrough() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let ((torn, _), (whole, bytes)) = (world.object(1, BLOCK).await, world.object(2, 4 * MIB).await);
    node.read(&torn).await.unwrap();
    let path = node.data_files().remove(0);
    node.read(&whole).await.unwrap();
    // A second start in the same boot must not forget the suspicion.
    let node = power_cut(node, |_| flip(&path, 5)).await.restart().await;
    assert_eq!((node.passthrough(&torn), node.passthrough(&whole)), (None, None));
    eventually("it is checked", || node.passthrough(&whole).is_some_and(|read| read == bytes)).await;
    assert_eq!(node.downloaded(), 0);
}

#[tokio::test]
async fn synced_bytes_survive_a_power_cut_that_tears_a_later_write() {
    let world = World::new();
    let (node, base, mut bytes) = (world.node("a", 64 * MIB).await, empty(), pattern(1, MIB));
    let draft = node.edit(&base).await;
    draft.write(0, bytes.clone().into()).await.unwrap();
    let synced = node.publish(&draft, &base, 1, true).await;
    drop(draft);
    let draft = node.edit(&synced).await;
    let recorded = fs::metadata(manifest(&node.dir())).unwrap().len();
    draft.write(7, "torn".into()).await.unwrap();
    kill(draft);
    // The write reached the disk, and its record did not.
    let node = power_cut(node, |dir| cut(&manifest(dir), recorded)).await;
    let draft = node.data.resume(node.file(&node.data.unpublished()[0].base)).await.unwrap();
    bytes[7..11].copy_from_slice(b"torn");
    assert_same(&node.stream(&node.publish(&draft, &synced, 1, false).await).await.unwrap(), &bytes);
}

#[tokio::test]
async fn writes_that_a_power_cut_may_have_torn_are_not_published_over_good_data() {
    let world = World::new();
    let (node, (base, bytes)) = (world.node("a", 64 * MIB).await, world.object(1, MIB).await);
    let draft = node.edit(&base).await;
    draft.write(7, "unsynced".into()).await.unwrap();
    kill(draft);
    let node = power_cut(node, |dir| cut(&files_under(&dir.join("data"))[0], 0)).await;
    assert!(node.data.unpublished().is_empty());
    assert_same(&node.read(&base).await.unwrap(), &bytes);
}

#[tokio::test]
async fn damaged_dirty_data_is_never_streamed_or_given_a_new_checksum() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let content = node.write_new(&pattern(1, MIB), 1).await;
    flip(&node.data_files()[0], BLOCK + 5);
    assert_eq!(errno(node.stream(&content).await.unwrap_err()), libc::EIO);
    let draft = node.edit(&content).await;
    assert_eq!(errno(draft.write(BLOCK + 100, "x".into()).await.unwrap_err()), libc::EIO);
    assert_same(&draft.read(0, 100).await.unwrap(), &pattern(1, 100));
    drop(draft);
    node.data.scrub().await;
    assert_eq!(node.passthrough(&content), None);
}

#[tokio::test]
async fn tiers_that_cannot_be_used_are_refused_and_left_alone() {
    let world = World::new();
    let (disk, memory) = (world.tier("a", Medium::Ssd, MIB), world.tier("", Medium::Memory, MIB));
    let refusal = async |tiers: &[Tier]| Data::open(tiers, MIB, Network::default()).await.err().unwrap().to_string();
    assert!(refusal(&[memory]).await.contains("needs a folder on disk"));
    assert!(refusal(&[disk.clone(), disk.clone()]).await.contains("two tiers use"));
    fs::create_dir(&disk.path).unwrap();
    fs::write(disk.path.join("format"), "larder-store 3\n").unwrap();
    assert!(refusal(std::slice::from_ref(&disk)).await.contains("use a newer Larder"));
    assert_eq!(files_under(&disk.path).len(), 1);
}
