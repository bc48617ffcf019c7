use rand::seq::SliceRandom;

use super::*;
use crate::Rule;

async fn objects(world: &World, count: u64, size: u64) -> Vec<Content> {
    futures::future::join_all((0..count).map(async |seed| world.object(seed, size).await.0)).await
}

fn medium(node: &Node, content: &Content) -> Option<Medium> {
    node.data.residency(content.content_id()).tiers.into_keys().next()
}

fn under(rule: &str, file: FileRef) -> FileRef {
    FileRef { placement: Placement { rule: rule.into(), ..Placement::default() }, ..file }
}

#[tokio::test]
async fn a_scan_spares_hot_open_and_dirty_files_and_the_limit_holds() {
    let world = World::new();
    let node = world.node("a", 4 * MIB).await;
    let (files, dirty) = (objects(&world, 100, BLOCK).await, node.write_new(&pattern(1, MIB), 1).await);
    for content in files[..8].iter().chain(&files[..8]) {
        node.read(content).await.unwrap();
    }
    let mut open = None;
    for (at, content) in files.iter().enumerate().skip(8) {
        if at % 2 == 0 {
            node.data.prefetch(node.file(content)).await.unwrap();
        }
        node.read(content).await.unwrap();
        assert!(node.has_whole(content) && node.on_disk() <= 4 * MIB, "{at}");
        open = open.or((at == 50).then(|| node.data.reader(node.file(content))));
    }
    assert!(files[..8].iter().chain([&files[50], &dirty]).all(|content| node.has_whole(content)));
    assert!(node.counters().cache_deletes.get() >= 70);

    // What is hot is remembered.
    node.data.close().await;
    drop(open);
    let node = node.restart().await;
    for content in &files[8..] {
        node.read(content).await.unwrap();
    }
    assert!(files[..8].iter().all(|content| node.has_whole(content)));
}

#[tokio::test]
async fn guessing_stops_once_guesses_are_evicted_unread() {
    let world = World::new();
    let node = world.node("a", MIB).await;
    let mut kept = 0;
    for content in objects(&world, 20, BLOCK).await {
        kept += u64::from(node.data.prefetch(node.file(&content)).await.is_ok());
    }
    assert!((8..20).contains(&kept) && node.downloaded() == kept * BLOCK, "{kept}");
}

#[tokio::test]
async fn shuffled_passes_over_twice_the_cache_hit() {
    let world = World::new();
    let node = world.node("a", 8 * MIB).await;
    // A stall of the machine that is longer than a pass would look like a change of the working set.
    node.data.store.stop_clock();
    let (mut files, mut rng) = (objects(&world, 256, 64 << 10).await, SmallRng::seed_from_u64(1));
    for _ in 0..5 {
        files.shuffle(&mut rng);
        for content in &files {
            node.read(content).await.unwrap();
        }
    }
    let ratio = 1.0 - (node.counters().misses.get() - 256) as f64 / 1024.0;
    assert!(ratio >= 0.4, "{ratio}");
}

#[tokio::test]
async fn small_files_come_from_memory_unless_a_rule_forces_the_disk() {
    let world = World::new();
    let tiers = vec![world.tier("", Medium::Memory, 2 * MIB), world.tier("a", Medium::Ssd, 64 * MIB)];
    let node = world.node_with(tiers).await;
    node.data.set_rules(VOLUME, vec![Rule { path: "disk/*".into(), force_disk: true, ..Rule::default() }]);
    let (small, large) = (objects(&world, 12, 2 * BLOCK).await, world.object(1, MIB + 1).await.0);
    for file in [node.file(&small[0]), under("disk/*", node.file(&small[1])), node.file(&large)] {
        node.read_file(file).await.unwrap();
    }
    let media =
        [&small[0], &small[1], &large].map(|content| (medium(&node, content), node.passthrough(content).is_some()));
    assert_eq!(media, [(Some(Medium::Memory), false), (Some(Medium::Ssd), true), (Some(Medium::Ssd), true)]);
    for content in &small[2..] {
        node.read(content).await.unwrap();
    }
    assert_eq!(small.iter().filter(|content| medium(&node, content) == Some(Medium::Memory)).count(), 7);

    let node = node.restart().await;
    assert_eq!(medium(&node, &small[0]), Some(Medium::Ssd));
    assert_same(&node.read(&small[0]).await.unwrap(), &pattern(0, 2 * BLOCK));
    assert_eq!((medium(&node, &small[0]), node.downloaded()), (Some(Medium::Memory), 0));
}

#[tokio::test]
async fn a_full_tier_demotes_and_use_promotes() {
    let world = World::new();
    let tiers = vec![world.tier("slow", Medium::Hdd, 64 * MIB), world.tier("fast", Medium::Ssd, 4 * MIB)];
    let node = world.node_with(tiers).await;
    let (files, large) = (objects(&world, 24, 4 * BLOCK).await, world.object(1, 5 * MIB).await.0);
    for content in files.iter().chain([&large]) {
        node.read(content).await.unwrap();
    }
    assert_eq!([&files[23], &large].map(|content| medium(&node, content)), [Some(Medium::Ssd), Some(Medium::Hdd)]);
    let node = node.restart().await;
    let demoted = files.iter().find(|content| medium(&node, content) == Some(Medium::Hdd)).unwrap();
    eventually("it is promoted", || node.passthrough(demoted).is_some() && medium(&node, demoted) == Some(Medium::Ssd))
        .await;
    for (seed, content) in (0..).zip(&files) {
        assert_same(&node.read(content).await.unwrap(), &pattern(seed, 4 * BLOCK));
    }
    assert_eq!((node.downloaded(), node.data.usage(VOLUME)), (0, 17 * MIB));
}

#[tokio::test]
async fn folders_of_one_medium_share_the_load() {
    let world = World::new();
    let node = world.node_with(["a", "b"].map(|name| world.tier(name, Medium::Ssd, 2 * MIB)).to_vec()).await;
    let files = objects(&world, 26, BLOCK).await;
    for content in &files {
        node.read(content).await.unwrap();
    }
    assert!(files.iter().all(|content| node.has_whole(content)));
}

#[tokio::test]
async fn rules_limit_size_and_age_and_tags_invalidate() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let rules = |max_age| {
        let budget = Rule { path: "raw/*".into(), size: Some(3 * BLOCK + 4096), max_age, ..Rule::default() };
        vec![budget, Rule { path: "tagged/*".into(), tags: vec!["t".into()], ..Rule::default() }]
    };
    node.data.set_rules(VOLUME, rules(None));
    let files = objects(&world, 6, BLOCK).await;
    for (at, rule) in [(0, "raw/*"), (1, "raw/*"), (2, "raw/*"), (0, "raw/*"), (3, "raw/*"), (4, "tagged/*"), (5, "")] {
        node.read_file(under(rule, node.file(&files[at]))).await.unwrap();
    }
    let cached = |node: &Node| (0..6).filter(|at| node.has_whole(&files[*at])).collect::<Vec<_>>();
    assert_eq!(cached(&node), [0, 2, 3, 4, 5]);

    let node = node.restart().await;
    node.data.set_rules(VOLUME, rules(Some(Duration::from_millis(1))));
    eventually("old files go", || cached(&node) == [4, 5]).await;
    node.data.invalidate(VOLUME, Some("t")).await;
    assert_eq!(cached(&node), [5]);
}

#[tokio::test]
async fn an_evicted_file_stays_until_it_is_closed() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let (content, _) = world.object(1, 2 * MIB).await;
    node.read(&content).await.unwrap();
    let backing = node.data.backing(content.content_id(), label().ino).unwrap();
    node.data.evict(content.content_id()).await;
    assert!(node.has_whole(&content));
    drop(backing);
    eventually("the file is deleted", || !node.has_whole(&content) && node.data_files().is_empty()).await;
}

#[tokio::test]
async fn a_smaller_limit_is_met_after_a_restart() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    for content in objects(&world, 8, MIB).await {
        node.read(&content).await.unwrap();
    }
    node.stop().await;
    let node = world.node("a", 3 * MIB).await;
    eventually("it shrinks", || node.on_disk() == 2 * MIB).await;
}
