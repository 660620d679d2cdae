//! A subset for people: its progress, its days and its rows by table.

use std::io::{self, IsTerminal, Write};

use envelope_orm::subset::{Day, Progress, TableRows};

/// Returns to the start of the line, and erases it.
const ERASE: &str = "\r\x1b[K";

/// One line of progress, on a terminal only. It is erased when dropped.
pub(crate) struct Meter {
    is_shown: bool,
}

impl Meter {
    pub(crate) fn new() -> Self {
        Self { is_shown: io::stderr().is_terminal() }
    }

    pub(crate) fn listener(&self) -> impl Fn(Progress<'_>) + Send + Sync + use<> {
        let is_shown = self.is_shown;
        move |progress| {
            let _ = match progress {
                Progress::Found { day, rows, .. } if is_shown => write!(io::stderr(), "{ERASE}Day {day}: {rows} rows"),
                Progress::Written { table, rows, total, .. } if is_shown => {
                    write!(io::stderr(), "{ERASE}Writing {table:.40}: {rows} of {total} rows")
                }
                _ => Ok(()),
            };
        }
    }

    pub(crate) fn clear(&self) {
        let _ = write!(io::stderr(), "{}", if self.is_shown { ERASE } else { "" });
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.clear();
    }
}

pub(crate) fn summary(tables: &[TableRows]) -> String {
    let total = tables.iter().map(|table| table.rows).sum::<u64>().to_string();
    let lines: String =
        tables.iter().map(|table| format!("{:>width$}  {}\n", table.rows, table.table, width = total.len())).collect();
    format!("{lines}{total}  rows in all")
}

pub(crate) fn days(days: &[Day]) -> String {
    let mut lines = vec![["day", "progression set", "entities", "dependencies"].map(str::to_owned)];
    for day in days {
        let born: u64 = day.progression.iter().map(|table| table.rows).sum();
        let counts = day.progression.iter().map(|table| format!("{} of {}", table.rows, table.table));
        let entities =
            if born == day.rows.len() as u64 { list(day.rows.iter().map(ToString::to_string)) } else { list(counts) };
        let dependencies = match day.dependency_count == day.dependencies.len() as u64 {
            true => list(day.dependencies.iter().map(|(child, parent)| format!("{child} -> {parent}"))),
            false => day.dependency_count.to_string(),
        };
        let change = |text: String| match (day.number, text.is_empty()) {
            (1, _) => text,
            (_, true) => "no change".to_owned(),
            _ => format!("+ {text}"),
        };
        lines.push([
            day.number.to_string(),
            list(day.progression.iter().map(|table| table.table.clone())),
            change(entities),
            change(dependencies),
        ]);
    }
    let [day, set, entities] =
        [0, 1, 2].map(|cell| lines.iter().map(|line| line[cell].chars().count()).max().unwrap_or(0));
    let line = |[one, two, three, four]: &[String; 4]| {
        format!("{one:day$}  {two:set$}  {three:entities$}  {four}").trim_end().to_owned() + "\n"
    };
    lines.iter().map(line).collect()
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<String>>().join(", ")
}
