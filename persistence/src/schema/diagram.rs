//! An inspection as a Mermaid diagram.

use std::fmt::Write;

use super::{ForeignKey, GenerateOptions, Inspection, Table, same_columns};
use crate::error::Result;

impl Inspection {
    /// A Mermaid diagram of the tables that `options` include, and of the references between them. Views and
    /// partitions are left out.
    pub fn diagram(&self, options: &GenerateOptions) -> Result<String> {
        let selected = self.select(&options.included, &options.excluded)?;
        let is_shown = |position: &usize| selected[*position] && self.tables[*position].holds_data();
        let shown = || (0..self.tables.len()).filter(is_shown).map(|position| &self.tables[position]);
        let mut text = "erDiagram\n".to_owned();
        for table in shown() {
            let _ = writeln!(text, "    {} {{", quoted(&table.name.to_string()));
            (0..table.columns.len()).for_each(|column| text += &attribute(table, column));
            text += "    }\n";
        }
        for table in shown() {
            for key in table.foreign_keys.iter().filter(|key| is_shown(&key.target)) {
                text += &relationship(table, key, &self.tables[key.target]);
            }
        }
        Ok(text)
    }
}

/// Mermaid has no escapes, so the characters that would end a name give way to their look-alikes.
fn quoted(name: &str) -> String {
    let plain = name.replace(char::is_control, " ").replace('"', "”").replace('%', "％").replace('\\', "＼");
    format!("\"{plain}\"")
}

/// A name as an attribute's type or name may be.
fn word(name: &str) -> String {
    let word = name.replace(|letter: char| !letter.is_ascii_alphanumeric() && !"()[]".contains(letter), "_");
    let is_key = ["PK", "FK", "UK"]
        .iter()
        .any(|key| word.split(['(', '[']).next().is_some_and(|start| start.eq_ignore_ascii_case(key)));
    if word.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_') && !is_key {
        word
    } else {
        format!("_{word}")
    }
}

fn attribute(table: &Table, at: usize) -> String {
    let column = &table.columns[at];
    let marks = [
        ("PK", table.primary_key().is_some_and(|key| key.columns.contains(&at))),
        ("FK", table.foreign_keys.iter().any(|key| key.columns.contains(&at))),
        ("UK", table.keys().any(|key| !key.primary && key.columns == [at])),
    ];
    let marks: Vec<&str> = marks.into_iter().filter(|(_, applies)| *applies).map(|(mark, _)| mark).collect();
    let sql_type = match column.sql_type.as_str() {
        "" => "any",
        _ if column.sql_type.starts_with("enum(") => "enum",
        other => other,
    };
    let (name, original) = (word(&column.name), quoted(&column.name));
    let comment = if name == column.name { "" } else { &original };
    let parts = [&word(sql_type), &name, &marks.join(", "), comment];
    format!("        {}\n", parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<&str>>().join(" "))
}

fn relationship(table: &Table, key: &ForeignKey, target: &Table) -> String {
    let parent = if key.columns.iter().any(|&column| table.columns[column].nullable) { "|o" } else { "||" };
    let child = if table.keys().any(|unique| same_columns(&unique.columns, &key.columns)) { "o|" } else { "o{" };
    let names: Vec<&str> = key.columns.iter().map(|&column| table.columns[column].name.as_str()).collect();
    let [from, to, label] =
        [target.name.to_string(), table.name.to_string(), names.join(", ")].map(|name| quoted(&name));
    format!("    {from} {parent}--{child} {to} : {label}\n")
}
