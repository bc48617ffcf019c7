use super::*;

const ROOT: Ino = 1;
const LIFETIME: i64 = 100;

fn read(walks: &mut Walks, prefix: &str, now: i64) -> Option<Listed> {
    let walk = walks.of(ROOT);
    walk.lifetime = LIFETIME;
    let listed = walk.visit(prefix, true, now);
    if listed.is_none() {
        walk.missed(prefix, true, now);
    }
    listed
}

/// A walk that has sent its request for `a/` at the time 10.
fn walking() -> (Walks, u64) {
    let mut walks = Walks::default();
    read(&mut walks, "a/", 0);
    assert!(walks.next_job(ROOT, 0).is_none());
    read(&mut walks, "a/b/", 0);
    let (id, prefix, job) = walks.next_job(ROOT, 10).unwrap();
    assert_eq!((&*prefix, job.since), ("a/", 10));
    (walks, id)
}

fn answer(walks: &mut Walks, id: u64, directories: &[&str]) {
    let Some(walk) = walks.find(ROOT, id) else { return };
    directories.iter().for_each(|prefix| walk.keep((*prefix).into(), Listed { since: 10, entries: Vec::new() }));
    walk.finish("a/".into(), 10, Fetched::Level { after: String::new(), entries: Vec::new(), whole: true }, 20);
}

#[test]
fn a_change_of_ours_voids_the_listings_above_its_key_whether_they_have_come_or_not() {
    let directories = ["a/c/", "a/c/d/", "a/c/e/", "a/f/", "a/g/"];
    let (mut walks, id) = walking();
    walks.outdate(ROOT, &["a/c/d/file".into()]);
    answer(&mut walks, id, &directories);
    walks.outdate(ROOT, &["a/f/".into()]);
    assert_eq!(directories.map(|prefix| read(&mut walks, prefix, 30).is_some()), [false, false, true, false, true]);
}

#[test]
fn a_walk_that_was_forgotten_leaves_nothing_to_the_next() {
    let (mut walks, id) = walking();
    walks.outdate(ROOT, &Vec::from_iter((0..MAX_NOTES).map(|n| format!("other/{n}/file"))));
    read(&mut walks, "b/", 15);
    answer(&mut walks, id, &["a/c/"]);
    assert!(read(&mut walks, "a/c/", 30).is_none());
}

#[test]
fn the_age_of_a_listing_counts_from_its_request() {
    let (mut walks, id) = walking();
    answer(&mut walks, id, &["a/c/", "a/d/", "a/e/"]);
    assert_eq!(read(&mut walks, "a/c/", 9 + LIFETIME).unwrap().since, 10);
    assert!(read(&mut walks, "a/d/", 10 + LIFETIME).is_none());
    walks.expire(10 + LIFETIME);
    assert_eq!(walks.of(ROOT).held(), 0);
    walks.expire(10 + 2 * LIFETIME);
    assert!(walks.walks.is_empty());
}

#[test]
fn requests_and_names_stay_within_what_the_visits_have_paid_for() {
    for names in [1, PAGE] {
        let (mut walks, mut requests) = (Walks::default(), 0);
        for visits in 1..=200 {
            read(&mut walks, &format!("a/{visits}/"), 0);
            let walk = walks.of(ROOT);
            (0..50).for_each(|n| walk.push_new(format!("unused/{visits}/{n}/"), 0));
            while let Some((_, prefix, _)) = walks.next_job(ROOT, 0) {
                let entries = vec![(String::new(), Found::File(Default::default())); names];
                walks.of(ROOT).finish(prefix, 0, Fetched::Level { after: String::new(), entries, whole: true }, 0);
                requests += 1;
            }
            assert!(requests < visits && walks.of(ROOT).held() <= MAX_NAMES.min(visits * 2 * PAGE));
        }
        assert!(requests > WIDTH && walks.of(ROOT).queue.len() <= MAX_JOBS);
    }
}
