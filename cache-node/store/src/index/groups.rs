//! Entries by volume and rule.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{Cell, Entry, Index};
use crate::budget::Budget;

/// Limits for the files that a glob matches.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Rule {
    pub path: String,
    /// Counted from the last open.
    pub max_age: Option<Duration>,
    pub size: Option<u64>,
    pub force_disk: bool,
    pub tags: Vec<String>,
}

/// The entries of one volume under one rule. The rule with an empty path has all the rest.
pub struct Group {
    pub volume: Arc<str>,
    pub rule: Rule,
    pub budget: Arc<Budget>,
    pub cached: u64,
    /// Its evictable entries by last use; kept only under a rule.
    pub members: BTreeMap<u64, Cell>,
}

impl Index {
    pub fn group(&mut self, volume: &str, rule: &str) -> u32 {
        if let Some((group, _)) = self.groups_of(volume).find(|(_, group)| group.rule.path == rule) {
            return group;
        }
        let (group, volume) = (self.groups.len() as u32, Arc::<str>::from(volume));
        self.volumes.entry(volume.clone()).or_default().push(group);
        let rule = Rule { path: rule.to_owned(), ..Rule::default() };
        self.groups.push(Group { volume, rule, budget: Budget::new(u64::MAX), cached: 0, members: BTreeMap::new() });
        group
    }

    pub fn group_of(&self, entry: &Entry) -> &Group {
        &self.groups[entry.usage.lock().group as usize]
    }

    pub fn named_group(&mut self, volume: &str, rule: &str) -> &Group {
        let group = self.group(volume, rule);
        &self.groups[group as usize]
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    pub fn groups_of(&self, volume: &str) -> impl Iterator<Item = (u32, &Group)> {
        self.volumes.get(volume).into_iter().flatten().map(|group| (*group, &self.groups[*group as usize]))
    }

    pub fn set_rules(&mut self, volume: &str, rules: &[Rule]) {
        rules.iter().for_each(|rule| _ = self.group(volume, &rule.path));
        for group in self.groups.iter_mut().filter(|group| *group.volume == *volume) {
            let given = rules.iter().find(|rule| rule.path == group.rule.path).cloned();
            group.rule = given.unwrap_or_else(|| Rule { path: group.rule.path.clone(), ..Rule::default() });
            group.budget.set_capacity(group.rule.size.unwrap_or(u64::MAX));
        }
    }
}
