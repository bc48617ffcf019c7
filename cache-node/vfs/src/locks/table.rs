//! The rules of POSIX byte-range locks.

use larder_protocol::pb::Lock;

fn same_owner(a: &Lock, b: &Lock) -> bool {
    a.owner == b.owner && a.node == b.node
}

fn overlap(a: &Lock, b: &Lock) -> bool {
    a.start <= b.end && b.start <= a.end
}

pub fn conflict<'a>(table: &'a [Lock], wanted: &Lock) -> Option<&'a Lock> {
    table.iter().find(|held| !same_owner(held, wanted) && overlap(held, wanted) && (held.exclusive || wanted.exclusive))
}

pub fn holds_any(table: &[Lock], range: &Lock) -> bool {
    table.iter().any(|held| same_owner(held, range) && overlap(held, range))
}

/// Takes `range` out of its owner's locks, splitting them as needed.
pub fn unlock(table: &mut Vec<Lock>, range: &Lock) {
    let cut: Vec<_> = table.extract_if(.., |held| same_owner(held, range) && overlap(held, range)).collect();
    for held in cut {
        if held.start < range.start {
            table.push(Lock { end: range.start - 1, ..held.clone() });
        }
        if held.end > range.end {
            table.push(Lock { start: range.end + 1, ..held });
        }
    }
}

/// Replaces what the owner has in that range, and joins its like neighbours.
pub fn lock(table: &mut Vec<Lock>, mut wanted: Lock) {
    unlock(table, &wanted);
    table.retain(|held| {
        let adjacent = held.end.checked_add(1) == Some(wanted.start) || wanted.end.checked_add(1) == Some(held.start);
        let joins = adjacent && same_owner(held, &wanted) && held.exclusive == wanted.exclusive;
        if joins {
            (wanted.start, wanted.end) = (wanted.start.min(held.start), wanted.end.max(held.end));
        }
        !joins
    });
    table.push(wanted);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn ranges_behave_like_single_bytes(steps in prop::collection::vec((0..3usize, 0..12usize, 0..6usize, 0..3u8), 1..60)) {
            let mut table = Vec::new();
            // For each owner and byte: 0 free, 1 shared, 2 exclusive.
            let mut model = [[0u8; 18]; 3];
            let range = |owner: usize, start: usize, end: usize, kind: u8| Lock {
                node: format!("node{}", owner / 2),
                owner: owner as u64 % 2,
                start: start as u64,
                end: end as u64,
                exclusive: kind == 2,
                pid: 0,
            };
            for (owner, start, length, kind) in steps {
                let (bytes, wanted) = (start..=start + length, range(owner, start, start + length, kind));
                let blocked = (0..3).any(|other| other != owner && model[other][bytes.clone()].iter().any(|held| held + kind > 2));
                if kind == 0 {
                    unlock(&mut table, &wanted);
                } else {
                    prop_assert_eq!(conflict(&table, &wanted).is_some(), blocked);
                    if blocked {
                        continue;
                    }
                    lock(&mut table, wanted);
                }
                model[owner][bytes].fill(kind);
                let runs: usize = model.iter().map(|row| row.chunk_by(|a, b| a == b).filter(|run| run[0] != 0).count()).sum();
                prop_assert_eq!(table.len(), runs);
            }
        }
    }
}
