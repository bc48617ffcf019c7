//! What the source has lately refused or allowed in each directory of a volume.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use larder_protocol::pb::finish_task_request::Outcome;
use larder_source::{Right, is_denial};

use super::{Result, WireError, now, with_room};
use crate::leader::prelude::*;

/// How long the source's answer about a directory holds.
const REFUSED_FOR: Duration = Duration::from_secs(1);
const ALLOWED_FOR: Duration = Duration::from_secs(5);
/// How long a task's refusal holds for its directory where the source can't be asked. Each retry renews it.
const TRUSTED_FOR: Duration = Duration::from_secs(75);
/// How long changes go on asking after the last task was refused.
const SUSPECTED_FOR: Duration = Duration::from_secs(3600);
const MAX_DIRECTORIES: usize = 1024;

#[derive(Default)]
pub struct Refusals {
    of_tasks: HashMap<Need, (Instant, WireError)>,
    answers: HashMap<Need, (Instant, Option<WireError>)>,
}

impl Refusals {
    /// Says whether it was refused.
    pub fn note(&mut self, job: &Job, outcome: &Outcome) -> bool {
        let need = || (if job.deletes() { Right::Delete } else { Right::Write }, split_key(&job.keys[0]).0.to_owned());
        match outcome {
            Outcome::Failed(failure) if is_denial(&failure.clone().into()) => {
                with_room(&mut self.of_tasks, MAX_DIRECTORIES).insert(need(), (now(), failure.clone().into()));
                return true;
            }
            Outcome::Stored(_) | Outcome::Done(_) if !self.of_tasks.is_empty() => {
                self.of_tasks.remove(&need());
                self.answers.remove(&need());
            }
            _ => {}
        }
        false
    }

    /// After a change of the credentials or settings. The tasks are tried again, and tell.
    pub fn ask_again(&mut self) {
        *self = Self::default();
    }

    /// Whether a task has been refused, so that changes must ask.
    pub fn is_suspected(&mut self) -> bool {
        self.of_tasks.retain(|_, (when, _)| when.elapsed() < SUSPECTED_FOR);
        !self.of_tasks.is_empty()
    }

    pub fn answer(&self, need: &Need) -> Option<Option<WireError>> {
        let (when, refusal) = self.answers.get(need)?;
        (when.elapsed() < if refusal.is_some() { REFUSED_FOR } else { ALLOWED_FOR }).then(|| refusal.clone())
    }

    /// Takes the source's answer, if it gave one. Returns the refusal that holds, and whether one has just ended.
    pub fn record(&mut self, need: Need, answer: Option<Result<(), WireError>>) -> (Option<WireError>, bool) {
        let was_refused = self.answers.get(&need).is_some_and(|(_, refusal)| refusal.is_some());
        let refusal = match answer {
            Some(Err(refusal)) => Some(refusal),
            Some(Ok(())) => {
                self.of_tasks.remove(&need);
                None
            }
            None => self.of_tasks.get(&need).filter(|(when, _)| when.elapsed() < TRUSTED_FOR).map(|it| it.1.clone()),
        };
        with_room(&mut self.answers, MAX_DIRECTORIES).insert(need, (now(), refusal.clone()));
        let has_ended = was_refused && refusal.is_none();
        (refusal, has_ended)
    }
}
