use futures::future::try_join_all;
use larder_protocol::policy::AutoLoad;

use super::*;
use crate::CacheUse;

#[tokio::test]
async fn a_file_is_downloaded_once_and_is_warm_after_a_kill() {
    let world = World::new();
    let (content, bytes) = world.object(1, 20 * MIB + 77).await;
    let node = world.node("a", 64 * MIB).await;
    assert_eq!(node.passthrough(&content), None);
    for read in try_join_all((0..3).map(|_| node.read(&content))).await.unwrap() {
        assert_same(&read, &bytes);
    }
    assert_same(&node.passthrough(&content).unwrap(), &bytes);
    assert_eq!(node.downloaded(), content.size);
    eventually("it is counted", || node.counters().cache_store.volume.get() == content.size).await;

    let (id, node) = (node.member().id, node.restart().await);
    assert_eq!((node.member().id, node.data.usage(VOLUME)), (id, content.size));
    assert_same(&node.passthrough(&content).unwrap(), &bytes);
    assert_same(&node.read(&content).await.unwrap(), &bytes);
    let counters = node.counters();
    assert_eq!((node.downloaded(), counters.misses.get(), counters.cache_load.volume.get()), (0, 0, content.size));
}

#[tokio::test]
async fn a_file_larger_than_the_cache_is_downloaded_once_although_reads_are_unaligned_and_out_of_order() {
    let world = World::new();
    let (content, bytes) = world.object(1, 48 * MIB).await;
    let node = world.node("a", 8 * MIB).await;
    let (reader, len) = (node.data.reader(node.file(&content)), MIB - 4096);
    for at in 0..content.size.div_ceil(len).next_multiple_of(2) {
        let offset = ((at ^ 1) * len).min(content.size);
        let read = reader.read(offset, len as u32).await.unwrap();
        assert_same(&read, &bytes[offset as usize..(offset + len).min(content.size) as usize]);
        assert!(node.on_disk() <= 8 * MIB + BLOCK, "{}", node.on_disk());
    }
    assert!(node.downloaded() as f64 <= 1.05 * content.size as f64, "{}", node.downloaded());
    assert_eq!(node.counters().misses.get(), 1);
    drop(reader);
    eventually("the budget is returned", || node.data.in_flight.budget.used() == 0).await;

    // A part that is read again and again gets its place by punching out others.
    let reader = node.data.reader(node.file(&content));
    reader.read(40 * MIB, 4096).await.unwrap();
    assert!(reader.try_read(40 * MIB, 4096).is_some() && node.on_disk() <= 8 * MIB + BLOCK);
}

#[tokio::test]
async fn what_was_read_ahead_is_served_from_memory_and_is_not_kept_there_for_an_idle_reader() {
    let world = World::new();
    let (content, bytes) = world.object(1, 40 * MIB).await;
    let node = world.node("a", 64 * MIB).await;
    let reader = node.data.reader(node.file(&content));
    reader.read(0, MIB as u32).await.unwrap();
    let mut held = None;
    eventually("the next blocks wait in memory", || {
        held = reader.read_held(MIB + 7, 300_000);
        held.is_some()
    })
    .await;
    assert_same(&held.unwrap().concat(), &bytes[MIB as usize + 7..][..300_000]);
    for offset in (1..20).map(|at| at * (MIB + 5)) {
        let read = reader.read(offset, MIB as u32 + 5).await.unwrap();
        assert_same(&read, &bytes[offset as usize..][..MIB as usize + 5]);
    }
    eventually("the budget is returned", || node.has_whole(&content) && node.data.in_flight.budget.used() == 0).await;
    assert_same(&reader.read(30 * MIB, 9).await.unwrap(), &bytes[30 * MIB as usize..][..9]);
    assert_eq!(node.downloaded(), content.size);
}

#[tokio::test]
async fn a_read_does_not_wait_for_the_slots_that_others_have_and_read_ahead_goes_on_when_one_is_free() {
    let world = World::new();
    let (content, bytes) = world.object(1, 8 * MIB).await;
    let node = world.node("a", 64 * MIB).await;
    let mut taken: Vec<_> = std::iter::from_fn(|| world.source.downloads().try_acquire()).collect();
    let reader = node.data.reader(node.file(&content));
    for offset in (0..4).map(|at| at * MIB) {
        assert_same(&reader.read(offset, MIB as u32).await.unwrap(), &bytes[offset as usize..][..MIB as usize]);
    }
    assert_eq!(node.downloaded(), 4 * MIB);
    taken.pop();
    eventually("the rest is read ahead", || node.has_whole(&content)).await;
}

#[tokio::test]
async fn auto_load_decides_what_follows_a_miss() {
    let world = World::new();
    let node = world.node("a", 256 * MIB).await;
    let scatter = async |auto_load, reads: u64| {
        let (content, _) = world.object(1, 16 * MIB).await;
        let reader =
            node.data.reader(FileRef { placement: Placement { auto_load, ..<_>::default() }, ..node.file(&content) });
        for at in 0..reads {
            reader.read((at * 37 % 64) * 2 * BLOCK + 5, 100).await.unwrap();
        }
        content
    };
    let few = scatter(AutoLoad::Adaptive, 5).await;
    let never = scatter(AutoLoad::None, 50).await;
    for whole in [scatter(AutoLoad::Adaptive, 50).await, scatter(AutoLoad::WholeFile, 1).await] {
        eventually("the rest is loaded", || node.has_whole(&whole)).await;
    }
    let cached = [few, never].map(|content| node.data.residency(content.content_id()).cached_bytes);
    assert_eq!((cached, node.downloaded()), ([5 * BLOCK, 50 * BLOCK], 55 * BLOCK + 32 * MIB));
}

#[tokio::test]
async fn a_reader_follows_an_object_that_moved_and_never_mixes_versions() {
    let world = World::new();
    let (content, bytes) = world.object(1, 4 * MIB).await;
    let node = world.node("a", 64 * MIB).await;
    let reader = node.data.reader(node.file(&content));
    fs::remove_file(world.object_path(&content)).unwrap();
    let moved = world.store(content.content_id(), &bytes).await;
    assert_same(&reader.read(0, 10).await.unwrap(), &bytes[..10]);
    fs::write(world.object_path(&moved), pattern(2, 5 * MIB)).unwrap();
    assert_eq!(errno(reader.read(3 * MIB, 10).await.unwrap_err()), libc::ESTALE);
}

#[tokio::test]
async fn rules_send_reads_past_the_cache() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    // Downloads for two reads of a cold file, whether it is then cached, and downloads for a read once it is loaded.
    for (cache, cold, kept, warm) in [
        (CacheUse::Keep, 1, true, 0),
        (CacheUse::NoFill, 2, false, 0),
        (CacheUse::Off, 2, false, 1),
        (CacheUse::Mirror, 2, true, 1),
    ] {
        let (content, bytes) = world.object(1, 3 * MIB).await;
        let file = FileRef { placement: Placement { cache, ..<_>::default() }, ..node.file(&content) };
        let downloads = async |reads| {
            let before = node.downloaded();
            for _ in 0..reads {
                assert_same(&node.read_file(file.clone()).await.unwrap(), &bytes);
            }
            (node.downloaded() - before) as f64 / content.size as f64
        };
        assert_eq!((downloads(2).await, node.has_whole(&content)), (f64::from(cold), kept), "{cache:?}");
        node.data.load(file.clone()).await.unwrap();
        assert_eq!(downloads(1).await, f64::from(warm), "{cache:?}");
    }
    assert_eq!(node.counters().cache_disabled.get(), 3);
}

#[tokio::test]
async fn a_load_that_cannot_fit_says_so_at_the_start() {
    let world = World::new();
    let node = world.node("a", 4 * MIB).await;
    let error = node.data.load(node.file(&world.object(1, 5 * MIB).await.0)).await.unwrap_err();
    assert_eq!((errno(error), node.downloaded()), (libc::ENOSPC, 0));
}
