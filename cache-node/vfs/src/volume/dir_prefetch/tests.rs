//! Whole reading patterns, played against the plans. Files are numbered in listing order, and guesses arrive at once.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use larder_protocol::Ino;
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::plans::{IDLE, Plans};

const FILES: u64 = 10_000;
const PAGE: u64 = 256;
/// Files in each directory.
const SHAPES: [u64; 5] = [FILES, 1000, 100, 20, 5];

struct Reader {
    plans: Plans,
    per_directory: u64,
    size: fn(Ino) -> u64,
    capacity: usize,
    now: Instant,
    cached: HashSet<Ino>,
    guessed: HashSet<Ino>,
    misses: u64,
}

impl Reader {
    fn new(per_directory: u64) -> Self {
        let (plans, cached, guessed) = Default::default();
        let (capacity, now) = (usize::MAX, Instant::now());
        Self { plans, per_directory, size: |_| 1000, capacity, now, cached, guessed, misses: 0 }
    }

    fn read(mut self, order: &[Ino]) -> Self {
        for &ino in order {
            let (parent, missed) = (ino / self.per_directory, self.cached.insert(ino));
            self.misses += u64::from(missed);
            if !self.guessed.remove(&ino) && !missed {
                continue;
            }
            self.plans.read(parent, ino, (self.size)(ino), self.now);
            while let Some(after) = self.plans.wants_page(parent) {
                let end = self.per_directory.min(after + PAGE);
                let page = (after..end).map(|at| parent * self.per_directory + at).map(|ino| (ino, (self.size)(ino)));
                self.plans.list(parent, page, (after < end).then_some(end));
            }
            for ino in self.plans.trim(self.capacity, self.now) {
                self.guessed.remove(&ino);
            }
            while let Some(ino) = self.plans.guess() {
                self.cached.insert(ino);
                self.guessed.insert(ino);
            }
        }
        self
    }

    fn wait(self, time: Duration) -> Self {
        Self { now: self.now + time, ..self }
    }

    fn downloads(&self) -> u64 {
        self.cached.len() as u64
    }
}

fn in_order(files: impl Iterator<Item = Ino>) -> Vec<Ino> {
    files.collect()
}

fn shuffled(files: impl Iterator<Item = Ino>, seed: u64) -> Vec<Ino> {
    let mut order = in_order(files);
    order.shuffle(&mut StdRng::seed_from_u64(seed));
    order
}

#[test]
fn a_shuffled_pass_mostly_hits() {
    for (shape, percent) in [(FILES, 23), (1000, 23), (100, 25), (20, 33), (10, 40)] {
        let misses = Reader::new(shape).read(&shuffled(0..FILES, shape)).misses;
        assert!(misses <= FILES * percent / 100, "{misses} misses with {shape} in a directory");
    }
}

#[test]
fn a_pass_in_order_misses_only_the_first_files_of_each_directory() {
    for (shape, each) in [(FILES, 9), (1000, 9), (100, 6), (20, 6)] {
        let misses = Reader::new(shape).read(&in_order(0..FILES)).misses;
        assert!(misses <= FILES / shape * each, "{misses} misses with {shape} in a directory");
    }
}

#[test]
fn one_percent_in_any_pattern_downloads_at_most_three() {
    let even: fn(Ino) -> u64 = |_| 1000;
    let uneven: fn(Ino) -> u64 = |ino| 1 << (ino * 7 % 23);
    let mut patterns = vec![in_order((0..FILES).step_by(100)), in_order((0..1000).step_by(10))];
    for start in [0, 1, 97, 4950, FILES - 100] {
        let part = start..start + 100;
        patterns.extend([in_order(part.clone()), in_order(part.clone().rev()), shuffled(part, start)]);
        patterns.push(shuffled(0..FILES, start)[..100].to_vec());
    }
    for (shape, size) in SHAPES.into_iter().flat_map(|shape| [(shape, even), (shape, uneven)]) {
        for order in &patterns {
            let cached = Reader { size, ..Reader::new(shape) }.read(order).cached;
            let downloaded: u64 = cached.into_iter().map(size).sum();
            let read: u64 = order.iter().copied().map(size).sum();
            assert!(downloaded <= 3 * read, "{downloaded} for {read}, with {shape} in a directory: {order:?}");
        }
    }
}

#[test]
fn a_random_percent_brings_guesses_only_in_directories_where_it_clusters() {
    for shape in SHAPES {
        let order = &shuffled(0..FILES, shape)[..100];
        for guess in Reader::new(shape).read(order).guessed {
            let reads = order.iter().filter(|ino| *ino / shape == guess / shape).count() as u64;
            assert!(reads >= 4.max(shape / 50), "a guess after {reads} reads of {shape} files");
        }
    }
}

#[test]
fn a_larger_sample_downloads_at_most_three_times_itself() {
    for shape in SHAPES {
        assert!(Reader::new(shape).read(&shuffled(0..FILES, shape)[..1000]).downloads() <= 3000);
    }
}

#[test]
fn a_shard_in_order_wastes_only_what_lies_just_beyond_it() {
    let reader = Reader::new(FILES).read(&in_order(5000..7000));
    assert!(reader.misses < 120, "{} misses", reader.misses);
    assert!(reader.cached.iter().all(|ino| (5000..7256).contains(ino)), "{} downloads", reader.downloads());
}

#[test]
fn guessing_stops_while_no_guess_is_read_and_then_resumes() {
    let read_unguessed = |mut reader: Reader, count| {
        let mut order = shuffled(0..FILES, 1).into_iter();
        for _ in 0..count {
            let ino = order.find(|ino| !reader.cached.contains(ino)).unwrap();
            reader = reader.read(&[ino]);
        }
        reader
    };
    let early = read_unguessed(Reader::new(FILES), 500);
    let guesses = early.guessed.len();
    assert!(guesses > 0);

    let late = read_unguessed(early, 500);
    assert_eq!(late.guessed.len(), guesses);

    let hit = *late.guessed.iter().min().unwrap();
    assert!(late.read(&[hit]).guessed.len() > guesses);
}

#[test]
fn a_data_set_too_large_to_track_is_still_predicted() {
    let reader = Reader { capacity: FILES as usize * 2 / 5, ..Reader::new(500) }.read(&shuffled(0..FILES, 1));
    assert!(reader.misses < FILES * 6 / 10, "{} misses", reader.misses);
}

#[test]
fn abandoned_plans_make_way_for_new_ones() {
    let abandoned = Reader { capacity: 2500, ..Reader::new(1000) }.read(&shuffled(0..2000, 1)[..400]).wait(IDLE);
    let (misses, guesses) = (abandoned.misses, abandoned.guessed.len());
    let reader = abandoned.read(&shuffled(2000..3000, 2));
    assert!(reader.misses - misses < 250, "{} misses", reader.misses - misses);
    assert!(reader.guessed.len() < guesses);
}
