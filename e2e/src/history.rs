//! Whether concurrent calls could have happened one at a time, each at some moment between its start and its end.
//!
//! The search is Wing and Gong's, with Lowe's memory of the positions that have been tried.

use std::{collections::HashSet, time::Duration};

pub const NAMES: usize = 3;

/// On files that are called by numbers below [`NAMES`], and on a counter.
#[derive(Clone, Copy, Debug)]
pub enum Op {
    /// Renames a new file with this value into place.
    Put(usize, u64),
    /// The same, unless the name is taken.
    Create(usize, u64),
    Get(usize),
    Move(usize, usize),
    Remove(usize),
    /// Under a lock. It answers with the value before.
    Increment,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Done,
    Value(u64),
    Absent,
    Taken,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub client: String,
    pub op: Op,
    pub start: Duration,
    /// None if the call failed. It may then take effect at any later time, or never.
    pub end: Option<(Duration, Answer)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    files: [Option<u64>; NAMES],
    counter: u64,
}

impl State {
    fn apply(&mut self, op: Op) -> Answer {
        match op {
            Op::Get(name) => return self.files[name].map_or(Answer::Absent, Answer::Value),
            Op::Create(name, _) if self.files[name].is_some() => return Answer::Taken,
            Op::Move(name, _) | Op::Remove(name) if self.files[name].is_none() => return Answer::Absent,
            Op::Put(name, value) | Op::Create(name, value) => self.files[name] = Some(value),
            Op::Move(from, to) => self.files[to] = self.files[from].take(),
            Op::Remove(name) => self.files[name] = None,
            Op::Increment => {
                self.counter += 1;
                return Answer::Value(self.counter - 1);
            }
        }
        Answer::Done
    }
}

/// The error shows the calls around the first one that no order explains.
pub fn check(history: &[Event]) -> Result<(), String> {
    // Objects that share nothing can be checked apart.
    let (counter, files) = history.iter().partition(|event| matches!(event.op, Op::Increment));
    search(files).and_then(|()| search(counter))
}

fn search(mut events: Vec<&Event>) -> Result<(), String> {
    events.sort_by_key(|event| event.start);
    // A position: the first event that has not been looked at, those before it that have yet to happen, and the state.
    let (mut open, mut seen) = (vec![(0, Vec::<usize>::new(), State::default())], HashSet::new());
    let mut furthest = (Duration::ZERO, 0);
    while let Some((mut next, mut waiting, state)) = open.pop() {
        let first_end = |waiting: &[usize]| waiting.iter().filter_map(|&at| Some((events[at].end?.0, at))).min();
        while events.get(next).is_some_and(|event| first_end(&waiting).is_none_or(|(end, _)| event.start <= end)) {
            waiting.push(next);
            next += 1;
        }
        let Some(due) = first_end(&waiting) else { return Ok(()) };
        furthest = furthest.max(due);
        // Failed calls go deepest in the stack, because they seldom took effect.
        let (failed, answered): (Vec<_>, Vec<_>) = waiting.iter().partition(|&&at| events[at].end.is_none());
        for &at in failed.into_iter().chain(answered) {
            let mut after = state;
            let answer = after.apply(events[at].op);
            let position = (next, Vec::from_iter(waiting.iter().copied().filter(|other| *other != at)), after);
            if events[at].end.is_none_or(|(_, given)| given == answer) && seen.insert(position.clone()) {
                open.push(position);
            }
        }
    }
    let (end, stuck) = furthest;
    let around = (stuck.saturating_sub(12)..events.len()).take_while(|at| events[*at].start <= end).take(40);
    let line = |at: usize| format!("\n{} {:?}", if at == stuck { '>' } else { ' ' }, events[at]);
    Err(format!("the history is not linearizable:{}", String::from_iter(around.map(line))))
}

#[cfg(test)]
mod tests {
    use super::{Answer::*, Op::*, *};

    fn holds(calls: &[(u64, u64, Op, Option<Answer>)]) -> bool {
        let event = |&(start, end, op, answer): &(_, _, _, Option<_>)| Event {
            client: String::new(),
            op,
            start: Duration::from_secs(start),
            end: answer.map(|answer| (Duration::from_secs(end), answer)),
        };
        check(&Vec::from_iter(calls.iter().map(event))).is_ok()
    }

    #[test]
    fn calls_that_overlap_may_happen_in_either_order_and_others_not() {
        let put = (1, 6, Put(0, 7), Some(Done));
        assert!(holds(&[put, (2, 3, Get(0), Some(Absent)), (4, 5, Get(0), Some(Value(7)))]));
        assert!(!holds(&[put, (2, 3, Get(0), Some(Value(7))), (4, 5, Get(0), Some(Absent))]));
        assert!(!holds(&[put, (7, 8, Get(0), Some(Absent))]));
    }

    #[test]
    fn only_one_of_two_rivals_wins() {
        let put = (0, 1, Put(0, 7), Some(Done));
        assert!(holds(&[put, (2, 5, Move(0, 1), Some(Absent)), (3, 4, Move(0, 2), Some(Done))]));
        assert!(!holds(&[put, (2, 5, Move(0, 1), Some(Done)), (3, 4, Move(0, 2), Some(Done))]));
        assert!(!holds(&[(0, 3, Create(0, 1), Some(Done)), (1, 2, Create(0, 2), Some(Done))]));
        assert!(!holds(&[(0, 3, Increment, Some(Value(0))), (1, 2, Increment, Some(Value(0)))]));
    }

    #[test]
    fn a_failed_call_takes_effect_late_or_never_but_not_twice() {
        let failed = (0, 0, Increment, None);
        assert!(holds(&[failed, (1, 2, Increment, Some(Value(0))), (3, 4, Increment, Some(Value(1)))]));
        assert!(holds(&[failed, (1, 2, Increment, Some(Value(0))), (3, 4, Increment, Some(Value(2)))]));
        assert!(!holds(&[failed, (1, 2, Increment, Some(Value(1))), (3, 4, Increment, Some(Value(3)))]));
    }
}
