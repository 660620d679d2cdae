//! Picks tables by patterns of their names.

use super::Inspection;
use crate::error::{Error, Result};

impl Inspection {
    /// For each table, whether one of `included` names it, if there are any, and none of `excluded` does.
    pub(super) fn select(&self, included: &[String], excluded: &[String]) -> Result<Vec<bool>> {
        let mut selected = vec![included.is_empty(); self.tables.len()];
        for (patterns, value) in [(included, true), (excluded, false)] {
            for pattern in patterns {
                self.matching(pattern)?.into_iter().for_each(|position| selected[position] = value);
            }
        }
        Ok(selected)
    }

    fn matching(&self, pattern: &str) -> Result<Vec<usize>> {
        let exact = self.position(pattern);
        if exact.is_ok() || !pattern.contains('*') {
            return exact.map(|position| vec![position]);
        }
        let lower = pattern.to_lowercase();
        let fits = |&position: &usize| matches(&lower, &self.tables[position].name.to_string().to_lowercase());
        let found: Vec<usize> = (0..self.tables.len()).filter(fits).collect();
        Some(found)
            .filter(|found| !found.is_empty())
            .ok_or_else(|| Error::invalid_input(format!("No table's name matches `{pattern}`.")))
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1))).is_some()
}
