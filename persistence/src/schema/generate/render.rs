//! The text of the module, laid out as rustfmt's defaults would have it.

use heck::ToSnakeCase;

use super::entity::{Entity, Field};
use super::names::identifier;
use super::types::{Enumeration, Types};

/// The widths at which rustfmt breaks a line, the options of an attribute, and a list.
const LINE: usize = 100;
const OPTIONS: usize = 70;
const LIST: usize = 60;
/// It fills the lines of a list whose items are all this short.
const SHORT_ITEM: usize = 10;

pub(super) fn module(entities: &[Entity], types: &Types<'_>, dependencies: &[String], adopts: bool) -> String {
    let needs: String = dependencies.iter().map(|line| format!("//! {line}\n")).collect();
    let mut items = vec![
        format!("//! The entities of the database. They need these dependencies:\n//!\n//! ```toml\n{needs}//! ```\n"),
        imports(types),
    ];
    items.push(model(entities, types, adopts));
    items.extend(entities.iter().map(|entity| structure(entity, types)));
    items.extend(types.enums.iter().map(enumeration));
    items.join("\n")
}

fn imports(types: &Types<'_>) -> String {
    let import =
        |(module, names): (&&str, &std::collections::BTreeSet<&str>)| match Vec::from_iter(names.iter().copied())
            .as_slice()
        {
            [] => None,
            [only] => Some(format!("use {module}::{only};\n")),
            several => Some(format!("use {module}::{{{}}};\n", several.join(", "))),
        };
    let mut lines: Vec<String> =
        types.used.iter().filter_map(import).chain(["use envelope_orm::prelude::*;\n".to_owned()]).collect();
    lines.sort();
    lines.concat()
}

fn model(entities: &[Entity], types: &Types<'_>, adopts: bool) -> String {
    let names: Vec<&str> = entities.iter().map(|entity| entity.name.as_str()).collect();
    let mut list = names.join(", ");
    if list.len() > LIST {
        let (mut lines, fills): (Vec<String>, _) = (Vec::new(), names.iter().all(|name| name.len() <= SHORT_ITEM));
        for name in names {
            match lines.last_mut().filter(|line| fills && line.len() + name.len() + 2 < LINE) {
                Some(line) => *line += &format!(" {name},"),
                None => lines.push(format!("        {name},")),
            }
        }
        list = format!("\n{}\n    ", lines.join("\n"));
    }
    let body = match adopts {
        true => format!(
            "let model = model![{list}];\n    // Some foreign keys have no field.\n    model.adopt_constraints()"
        ),
        false => format!("model![{list}]"),
    };
    format!(
        "/// Pass it to `Database::connect`.\npub fn model() -> {} {{\n    {body}\n}}\n",
        types.known("envelope_orm::Model")
    )
}

fn attribute(indent: &str, name: &str, options: &[String]) -> String {
    let line = format!("{indent}#[{name}({})]", options.join(", "));
    match options {
        [] => format!("{indent}#[{name}]\n"),
        _ if line.len() <= LINE && (options.len() == 1 || options.join(", ").len() <= OPTIONS) => line + "\n",
        _ => format!("{indent}#[{name}(\n{indent}    {}\n{indent})]\n", options.join(&format!(",\n{indent}    "))),
    }
}

fn member(indent: &str, name: &str, value: &str) -> String {
    let fits = indent.len() + name.len() + value.len() + ": ,".len() <= LINE;
    format!("{indent}{name}:{}{value},\n", if fits { " ".to_owned() } else { format!("\n{indent}    ") })
}

fn structure(entity: &Entity, types: &Types<'_>) -> String {
    let (name, fields) = (&entity.name, &entity.fields);
    let has_default = !fields.iter().any(|field| field.lacks_default);
    let is_derived = has_default && fields.iter().all(|field| field.initial.is_none());
    let mut text = attribute("", "entity", &entity.options);
    text += &format!("#[derive(Debug{})]\npub struct {name} {{\n", if is_derived { ", Default" } else { "" });
    for field in fields {
        field.attributes.iter().for_each(|(name, options)| text += &attribute("    ", name, options));
        text += &member("    ", &format!("pub {}", identifier(&field.name)), &field.ty);
    }
    text += "}\n";
    if has_default && !is_derived {
        let default = types.known("std::default::Default");
        let line = |field: &Field| {
            let value = field.initial.clone().unwrap_or_else(|| format!("{default}::default()"));
            member("            ", &identifier(&field.name), &value)
        };
        let lines: String = fields.iter().map(line).collect();
        text += &format!(
            "\nimpl {default} for {name} {{\n    fn default() -> Self {{\n        Self {{\n{lines}        }}\n    }}\n}}\n"
        );
    }
    text
}

fn enumeration(Enumeration { name, variants }: &Enumeration) -> String {
    let is_snake =
        variants.iter().filter(|(label, variant)| *label == variant.to_snake_case()).count() * 2 > variants.len();
    let mut text = "#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, ColumnType)]\n".to_owned();
    text += if is_snake { "#[column(rename_all = \"snake_case\")]\n" } else { "" };
    text += &format!("pub enum {name} {{\n    #[default]\n");
    for (label, variant) in variants {
        if *label != if is_snake { variant.to_snake_case() } else { variant.clone() } {
            text += &attribute("    ", "column", &[format!("name = {label:?}")]);
        }
        text += &format!("    {variant},\n");
    }
    text + "}\n"
}
