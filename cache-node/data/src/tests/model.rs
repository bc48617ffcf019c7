//! Random histories of one file on three nodes, compared with a vector of bytes.
//!
//! LARDER_SEEDS=FIRST..END runs other seeds.

use rand::RngExt;

use super::*;

const STEPS: usize = 250;
const MAX_SIZE: u64 = 7 * BLOCK;
const CAPACITY: u64 = 64 * MIB;

struct Model {
    rng: SmallRng,
    world: Arc<World>,
    nodes: Vec<Node>,
    writer: usize,
    draft: Option<Draft>,
    /// With the writes that are not published.
    live: Vec<u8>,
    current: (Content, Vec<u8>),
    /// Replaced, but their holders have not been told.
    superseded: Vec<(Content, Vec<u8>)>,
    /// Files that the kernel has open on nodes that don't write, and what they must go on holding.
    mapped: Vec<(usize, crate::Backing, Vec<u8>)>,
}

impl Model {
    /// Offsets gather round the edges of blocks.
    fn offset(&mut self) -> u64 {
        let edge = self.rng.random_range(0..=MAX_SIZE / BLOCK) * BLOCK;
        match self.rng.random_range(0..4) {
            0 => edge,
            1 => (edge + self.rng.random_range(0..5)).saturating_sub(2),
            2 => self.live.len() as u64,
            _ => self.rng.random_range(0..MAX_SIZE),
        }
        .min(MAX_SIZE)
    }

    fn len(&mut self) -> u64 {
        [self.rng.random_range(1..100), BLOCK, self.rng.random_range(1..3 * BLOCK)][self.rng.random_range(0..3)]
    }

    /// What a node knows of the current version may be out of date.
    fn hint(&mut self) -> Content {
        let fresh = self.world.contents.lock()[&self.current.0.content_id()].clone();
        if self.rng.random() { fresh } else { self.current.0.clone() }
    }

    async fn open(&mut self, keep: u64) -> &Draft {
        if self.draft.is_none() {
            self.mapped.retain(|(node, ..)| *node != self.writer);
            let (hint, node) = (self.hint(), &self.nodes[self.writer]);
            self.draft = Some(node.data.edit(node.file(&hint), label(), keep).await.unwrap());
            self.live.truncate(keep as usize);
        }
        self.draft.as_ref().unwrap()
    }

    async fn publish(&mut self) {
        let Some(draft) = &self.draft else { return };
        let copies = self.rng.random_range(1..=3);
        let Some(sealed) = draft.seal(copies, false).await.unwrap() else {
            return assert_same(&self.live, &self.current.1);
        };
        assert_eq!(sealed.holders.len(), if sealed.size > 0 { copies as usize } else { 1 });
        let base = self.world.contents.lock().remove(&self.current.0.content_id()).unwrap();
        let content = self.nodes[self.writer].publish(draft, &base, copies, false).await;
        assert_eq!((content.content_id(), content.size), (sealed.id, self.live.len() as u64));
        let old = std::mem::replace(&mut self.current, (content, self.live.clone()));
        self.superseded.extend(base.dirty.then_some(old));
    }

    async fn close(&mut self) {
        self.publish().await;
        self.draft = None;
    }

    async fn upload(&mut self) {
        let content = self.world.contents.lock()[&self.current.0.content_id()].clone();
        if !content.dirty {
            return;
        }
        let holder = content.holders.get(self.rng.random_range(0..content.holders.len().max(1)));
        let node = self.nodes.iter().find(|node| Some(&node.member().id) == holder).unwrap_or(&self.nodes[0]);
        assert_same(&node.stream(&content).await.unwrap(), &self.current.1);
        self.drop_superseded().await;
        self.world.store(content.content_id(), &self.current.1).await;
        // An object that is left behind shows up a read that goes by an old hint and should not.
        if content.object.is_some() && self.rng.random() {
            fs::remove_file(self.world.object_path(&content)).unwrap();
        }
        for node in &self.nodes {
            node.data.set_status(content.content_id(), ContentStatus::Clean).await;
        }
    }

    async fn drop_superseded(&mut self) {
        for (content, bytes) in self.superseded.drain(..) {
            for node in &self.nodes {
                if content.holders.contains(&node.member().id) {
                    assert_same(&node.stream(&content).await.unwrap(), &bytes);
                }
                node.data.set_status(content.content_id(), ContentStatus::Gone).await;
            }
        }
    }

    async fn restart(&mut self, at: usize) {
        let was_changed = at == self.writer && self.draft.as_ref().is_some_and(Draft::changed);
        self.draft.take_if(|_| at == self.writer).map(kill).unwrap_or_default();
        self.mapped.retain(|(node, ..)| *node != at);
        let node = self.nodes.remove(at).restart().await;
        self.nodes.insert(at, node);
        connect(&self.nodes);
        let (node, left) = (&self.nodes[at], self.nodes[at].data.unpublished());
        assert_eq!(left.len(), usize::from(was_changed));
        if let Some(left) = left.first() {
            assert_eq!((left.base.id, &left.label), (self.current.0.id, &label()));
            self.draft = Some(node.data.resume(node.file(&left.base)).await.unwrap());
        }
    }

    async fn step(&mut self) {
        let (offset, len, at) = (self.offset(), self.len(), self.rng.random_range(0..self.nodes.len()));
        let (start, end) = (offset as usize, (offset + len) as usize);
        let choice = self.rng.random_range(0..100);
        println!("step {choice} at {offset}+{len} on {at}; writer {}, size {}", self.writer, self.live.len());
        match choice {
            0..25 => {
                let bytes = pattern(self.rng.random(), len);
                let draft = self.open(u64::MAX).await;
                match draft.try_write(offset, &bytes) {
                    Some(done) => done.unwrap(),
                    None => draft.write(offset, bytes.clone().into()).await.unwrap(),
                }
                self.live.resize(self.live.len().max(end), 0);
                self.live[start..end].copy_from_slice(&bytes);
            }
            25..33 => {
                self.open(offset).await.truncate(offset).await.unwrap();
                self.live.resize(start, 0);
            }
            33..38 => {
                self.open(u64::MAX).await.zero(offset, len).await.unwrap();
                let size = self.live.len();
                self.live[start.min(size)..end.min(size)].fill(0);
            }
            38..48 => {
                let read = self.open(u64::MAX).await.read(offset, 4 * len as u32).await.unwrap();
                let size = self.live.len();
                assert_same(&read, &self.live[start.min(size)..(start + 4 * len as usize).min(size)]);
            }
            48..60 => self.publish().await,
            60..62 => drop(self.open(u64::MAX).await.seal(1, false).await.unwrap()),
            62..70 => {
                self.close().await;
                self.writer = at;
            }
            70..75 => self.upload().await,
            75..78 => self.drop_superseded().await,
            78..86 => {
                let hint = self.hint();
                assert_same(&self.nodes[at].read(&hint).await.unwrap(), &self.current.1);
            }
            86..89 => {
                let (hint, size) = (self.hint(), self.current.1.len());
                let read = self.nodes[at].data.reader(self.nodes[at].file(&hint)).read(offset, 1).await.unwrap();
                assert_same(&read, &self.current.1[start.min(size)..(start + 1).min(size)]);
            }
            89..92 => {
                let backing = self.nodes[at].data.backing(self.current.0.content_id(), label().ino);
                self.mapped.extend(backing.map(|backing| (at, backing, self.current.1.clone())));
            }
            92..95 => self.nodes[at].data.evict(self.current.0.content_id()).await,
            95..97 => {
                if let Some(draft) = self.draft.take() {
                    draft.discard().await;
                    self.live = self.current.1.clone();
                }
            }
            97..98 => self.nodes[at].data.store.compact(0).unwrap(),
            _ => self.restart(if choice == 98 { at } else { self.writer }).await,
        }
        if self.rng.random_ratio(1, 4) {
            self.nodes[at].data.store.checkpoint(0);
        }
        for (_, backing, bytes) in self.mapped.drain(..self.mapped.len().saturating_sub(2)) {
            let mut read = Vec::new();
            std::io::Read::read_to_end(&mut backing.open().unwrap(), &mut read).unwrap();
            assert_same(&read, &bytes);
        }
    }
}

async fn run(seed: u64) {
    println!("seed {seed}");
    let world = World::new();
    let current =
        if seed.is_multiple_of(3) { (world.know(empty()), Vec::new()) } else { world.object(seed, MAX_SIZE - 9).await };
    let (rng, nodes, live) = (SmallRng::seed_from_u64(seed), world.cluster(3, CAPACITY).await, current.1.clone());
    let (superseded, mapped) = <_>::default();
    let mut model = Model { rng, world, nodes, writer: 0, draft: None, live, current, superseded, mapped };
    for _ in 0..STEPS {
        model.step().await;
    }
    model.close().await;
    model.upload().await;
    model.mapped.clear();
    for node in &model.nodes {
        assert_same(&node.read(&model.current.0).await.unwrap(), &model.current.1);
    }
    // Nothing is left once every version has its last status and is evicted.
    for node in &model.nodes {
        for (_, id, _) in node.data.dirty() {
            node.data.set_status(id, ContentStatus::Gone).await;
        }
        node.data.invalidate(VOLUME, None).await;
        node.data.store.forget_expired(0, Duration::ZERO);
    }
    for node in &model.nodes {
        let free = || node.data.store.used() == 0 && node.data_files().is_empty() && node.on_disk() < BLOCK;
        eventually("all space is free", free).await;
        assert_eq!((node.data.usage(VOLUME), node.data.space()), (0, (CAPACITY, CAPACITY)));
        assert_eq!(node.counters().cache_errors.get(), 0);
    }
}

#[tokio::test]
async fn random_histories_match_the_model() {
    let seeds = std::env::var("LARDER_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        run(seed).await;
    }
}
