//! The script that deletes the subjects and what they own.

use std::io::Write;

use foldhash::{HashMap, HashSet};

use super::order::Ordering;
use super::pages::Pages;
use super::{Follow, Subset, TableRows, WriteOptions};
use crate::error::{Error, Result};
use crate::plan::Stage;
use crate::value::Key;

/// A table and an identity.
type Row = (usize, Key);

impl Subset {
    pub(super) async fn write_deletion(
        &mut self,
        out: &mut (dyn Write + Send),
        options: &WriteOptions,
    ) -> Result<Vec<TableRows>> {
        if self.source.scope.follow == Follow::All {
            return Err(Error::invalid_input(
                "The mode `all` does not tell which rows the subjects own. Delete with `owned` or `parents`.",
            ));
        }
        let (doomed, mut load) = (self.doomed().await?, self.script(out, options));
        let destinations = &load.destinations;
        let ordering = Ordering {
            engine: load.engine,
            constraints: load.constraints.clone(),
            is_keyed: &|table| destinations[&table].key().is_some(),
            is_one_statement: &|_| false,
            may_skip_checks: options.may_skip_checks,
            doomed: Some(&doomed),
        };
        let (passes, mut counts) = (self.passes(&ordering).await?, vec![0; self.closure.rows.len()]);
        for (&table, keys) in &doomed {
            counts[table] = self.source.count(table, keys).await?;
        }
        load.open_script(&format!("Deletes {} rows", counts.iter().sum::<u64>())).await?;
        for pass in passes {
            for mut rows in load.begin(pass).await? {
                let mut pages = Pages::of(rows.table, rows.keys.take().unwrap_or_default());
                while let Some(mut page) = pages.next(&mut self.source).await? {
                    rows.vacate(&mut page);
                    match rows.stage {
                        Stage::Release => load.update(&rows, &page).await?,
                        _ => load.delete(rows.table, &page).await?,
                    }
                }
            }
            load.end().await?;
        }
        load.close_script().await.map(|()| self.source.scope.summary(counts.into_iter().enumerate()))
    }

    /// The owned rows, without those that a row which stays references, at any depth. The rules hide no reference here.
    async fn doomed(&mut self) -> Result<HashMap<usize, Vec<Key>>> {
        let mut owned: HashMap<usize, Vec<Key>> = HashMap::default();
        for table in 0..self.closure.rows.len() {
            owned.insert(table, self.closure.keys(&mut self.source, table, |birth| birth.owned > 0).await?);
        }
        let mut doomed: HashSet<Row> =
            owned.iter().flat_map(|(&table, keys)| keys.iter().map(move |key| (table, key.clone()))).collect();
        let (mut parents, mut needed): (HashMap<Row, Vec<Row>>, Vec<Row>) = (HashMap::default(), Vec::new());
        for at in 0..self.source.scope.associations.len() {
            let (lower, upper) = (self.source.scope.associations[at].child, self.source.scope.associations[at].parent);
            for (child, parent) in self.source.pairs(at, false, &owned[&upper], false).await? {
                let child = (lower, child);
                if doomed.contains(&child) { parents.entry(child).or_default() } else { &mut needed }
                    .push((upper, parent));
            }
        }
        let before = doomed.len();
        while let Some(row) = needed.pop() {
            doomed.remove(&row);
            needed.extend(parents.remove(&row).into_iter().flatten());
        }
        if doomed.len() < before {
            self.warn(format!("{} row(s) are spared, because rows that stay reference them", before - doomed.len()));
        }
        owned.iter_mut().for_each(|(&table, keys)| keys.retain(|key| doomed.contains(&(table, key.clone()))));
        owned.retain(|_, keys| !keys.is_empty());
        Ok(owned)
    }
}
