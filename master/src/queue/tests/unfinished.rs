use pb::{WriteState, mutate_request::Change};

use super::*;

fn writer(node: &str, state: WriteState) -> pb::Writer {
    pb::Writer { node: node.into(), state: state.into(), ..Default::default() }
}

impl World {
    fn write_as(&mut self, writer: pb::Writer, path: &str, size: u64) {
        let (parent, name) = self.parent(path).unwrap();
        let opener = Some(pb::Writer { state: WriteState::Open.into(), ..writer.clone() });
        let new = pb::Create { parent, name: name.into(), mode: FILE, writing: true, ..Default::default() };
        let _ = self.fs.mutate(Change::Create(pb::Create { writer: opener, ..new }));
        let Change::Publish(publish) = publish(&self.fs.walk(path).unwrap(), size) else { unreachable!() };
        self.fs.mutate(Change::Publish(pb::Publish { writer: Some(writer), ..publish })).unwrap();
    }

    fn say(&mut self, writer: pb::Writer, path: &str) {
        let ino = self.fs.walk(path).unwrap().ino;
        self.fs.mutate(Change::SetWriteState(pb::SetWriteState { ino, writer: Some(writer), if_open: false })).unwrap();
    }

    /// Once both the planner and a flush have done all that they can.
    fn flushed(&mut self) -> Tree {
        self.subjects().iter().for_each(|subject| self.advance(subject, false));
        self.fs.jobs.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.finish(id));
        self.flush(ROOT, "");
        self.bucket()
    }
}

#[test]
fn the_last_finished_version_is_uploaded_while_the_next_is_open() {
    for planned in [false, true] {
        let mut world = World::new(&[("f", 1)]);
        world.write_as(writer("a", WriteState::Finished), "f", 2);
        if planned {
            world.subjects().iter().for_each(|subject| world.advance(subject, false));
        }
        world.write_as(writer("a", WriteState::Open), "f", 3);
        world.write_as(writer("a", WriteState::Open), "f", 4);
        assert_eq!(world.flushed(), tree(&[("f", 2)]));
        assert_eq!(world.fs.statuses, [3, 2].map(|size| (content_id(size), ContentStatus::Gone)));
        world.say(writer("a", WriteState::Finished), "f");
        assert_eq!(world.flushed(), tree(&[("f", 4)]));
        world.assert_drained();
    }
}

#[test]
fn a_finished_version_that_a_later_one_overtakes_is_let_go() {
    let mut world = World::new(&[]);
    world.write_as(writer("a", WriteState::Finished), "f", 2);
    world.write_as(writer("a", WriteState::Open), "f", 3);
    world.subjects().iter().for_each(|subject| world.advance(subject, false));
    world.write_as(writer("a", WriteState::Finished), "f", 4);
    assert_eq!((world.flushed(), world.requests.len()), (tree(&[("f", 4)]), 1));
    assert!(world.fs.statuses.contains(&(content_id(2), ContentStatus::Gone)));
    world.assert_drained();
}

#[test]
fn the_object_of_an_unfinished_file_follows_a_rename() {
    let mut world = World::new(&[("d/f", 1)]);
    world.write_as(writer("a", WriteState::Abandoned), "d/f", 2);
    assert!(world.rename("d", "e"));
    assert_eq!(world.flushed(), tree(&[("e/", 0), ("e/f", 1)]));
    world.say(pb::Writer { synced: true, ..writer("b", WriteState::Finished) }, "e/f");
    assert_eq!(world.flushed(), tree(&[("e/", 0), ("e/f", 2)]));
    world.assert_drained();
}

#[test]
fn an_object_stays_until_the_file_that_took_its_name_is_finished() {
    let mut world = World::new(&[("d/f", 1)]);
    let old = world.fs.walk("d").unwrap().ino;
    world.fs.refresh(old);
    world.fs.mutate(remove(old, "f", false)).unwrap();
    world.fs.mutate(remove(ROOT, "d", true)).unwrap();
    world.fs.make(ROOT, "d", DIR);
    world.write_as(writer("a", WriteState::Open), "d/f", 2);
    assert_eq!(world.flushed(), tree(&[("d/", 0), ("d/f", 1)]));
    world.say(writer("a", WriteState::Finished), "d/f");
    assert_eq!(world.flushed(), tree(&[("d/", 0), ("d/f", 2)]));
    world.assert_drained();
}

#[test]
fn a_file_is_finished_once_the_writers_on_every_node_are() {
    let mut world = World::new(&[("f", 1)]);
    world.write_as(writer("a", WriteState::Open), "f", 2);
    world.write_as(writer("b", WriteState::Finished), "f", 3);
    assert_eq!(world.flushed(), tree(&[("f", 1)]));
    world.say(writer("a", WriteState::Finished), "f");
    assert_eq!(world.flushed(), tree(&[("f", 3)]));
}

#[test]
fn a_failed_write_holds_the_file_until_it_is_written_again() {
    let mut world = World::new(&[("f", 1)]);
    world.write_as(writer("b", WriteState::Open), "f", 2);
    world.write_as(writer("a", WriteState::Failed), "f", 3);
    world.write_as(writer("b", WriteState::Finished), "f", 4);
    world.say(pb::Writer { synced: true, ..writer("a", WriteState::Finished) }, "f");
    assert_eq!(world.flushed(), tree(&[("f", 1)]));
    // By a node that says nothing of its writers, as the first release.
    assert!(world.write("f", 5));
    assert_eq!(world.flushed(), tree(&[("f", 5)]));
    world.assert_drained();
}
