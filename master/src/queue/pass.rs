//! One way through a volume's queue, a slice at a time.

use larder_protocol::policy::WriteMode;

use super::{Step, WaitChain};
use crate::namespace::{Cursor, Key, Lane, Result, Subject, Txn};

pub struct Pass {
    stage: Stage,
    /// Later changes are too recent.
    until: u64,
    /// It left a lane at a long run of changes that wait for their turns.
    cut_short: bool,
    /// It has changed the queue.
    pub moved: bool,
}

enum Stage {
    /// The tasks that wait for their turns.
    Reserved(Vec<u64>),
    Lane(Lane, Key),
    /// In place of the rest of the lanes, those in them that may not have to wait.
    Free(Cursor),
    End,
}

impl Pass {
    pub fn new(until: u64, reserved: Vec<u64>) -> Self {
        let stage =
            if reserved.is_empty() { Stage::Lane(Lane::Moves, Key::of(&[])) } else { Stage::Reserved(reserved) };
        Self { stage, until, cut_short: false, moved: false }
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.stage, Stage::End)
    }

    /// Advances up to `limit` places.
    pub fn next(&mut self, txn: &mut Txn, limit: usize) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        if !txn.load_order()? {
            return Ok(steps);
        }
        self.stage = match std::mem::replace(&mut self.stage, Stage::End) {
            Stage::Reserved(mut tasks) => match tasks.pop() {
                Some(task) => {
                    steps.push(txn.follow_task(task, &mut WaitChain::default())?);
                    Stage::Reserved(tasks)
                }
                None => Stage::Lane(Lane::Moves, Key::of(&[])),
            },
            Stage::Lane(lane, from) => {
                let places = txn.queued(lane, &from, self.until, limit)?;
                let all_behind = advance(txn, &places, &mut steps)?;
                match (steps.last(), steps.len().checked_sub(1).map(|last| &places[last].0)) {
                    (Some(Step::Again), Some(last)) => Stage::Lane(lane, last.clone()),
                    (_, Some(last)) if places.len() == limit => {
                        let cut = all_behind && txn.is_past_the_oldest_upload(last)?;
                        self.cut_short |= cut;
                        if cut { self.after(txn, lane) } else { Stage::Lane(lane, Key::after(last)) }
                    }
                    _ => self.after(txn, lane),
                }
            }
            Stage::Free(cursor) => {
                let places = txn.may_go(cursor, self.until, limit)?;
                let all_behind = advance(txn, &places, &mut steps)?;
                match (steps.last(), places.last()) {
                    (Some(Step::Again), _) => Stage::Free(steps.len().checked_sub(2).map_or(cursor, |at| places[at].0)),
                    (_, Some((last, _))) => Stage::Free(if all_behind { last.past_its_followers() } else { *last }),
                    (_, None) => Stage::End,
                }
            }
            Stage::End => Stage::End,
        };
        self.moved |= !txn.effects.jobs.is_empty() || steps.iter().any(|step| matches!(step, Step::Again | Step::Done));
        Ok(steps)
    }

    fn after(&self, txn: &Txn, lane: Lane) -> Stage {
        match lane {
            Lane::Moves if txn.volume.spec.write_mode != WriteMode::Cache => Stage::Lane(Lane::Writes, Key::of(&[])),
            _ if self.cut_short => Stage::Free(Cursor::default()),
            _ => Stage::End,
        }
    }
}

/// Stops after an expansion, which is as much as a transaction should hold. Says whether all wait for their turns.
fn advance<T>(txn: &mut Txn, places: &[(T, Subject)], steps: &mut Vec<Step>) -> Result<bool> {
    let mut all_behind = true;
    for (_, subject) in places {
        let mut chain = WaitChain::default();
        steps.push(txn.advance_in(subject, &mut chain)?);
        all_behind &= chain.is_behind;
        if steps.last() == Some(&Step::Again) {
            break;
        }
    }
    Ok(all_behind)
}
