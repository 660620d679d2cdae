//! Rules as a TOML file. An unknown key is an error, so that a misspelled mask cannot go unnoticed.

use serde::Deserialize;

use super::{Direction, Follow, Mask, Rules, Subject};
use crate::error::{Error, Result};

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields, default)]
struct File {
    follow: Option<Mode>,
    subject: Vec<SubjectEntry>,
    association: Vec<AssociationEntry>,
    reference: Vec<ReferenceEntry>,
    mask: Vec<MaskEntry>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Parents,
    Owned,
    All,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SubjectEntry {
    table: String,
    r#where: Option<String>,
    limit: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AssociationEntry {
    name: String,
    follow: Option<Way>,
    r#where: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Way {
    Off,
    Parents,
    Children,
    Both,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReferenceEntry {
    from: String,
    to: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MaskEntry {
    column: String,
    with: Method,
    value: Option<toml::Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Method {
    Null,
    Constant,
    Hash,
}

impl Rules {
    /// Reads the content of a rules file: UTF-8, or UTF-16 with a byte-order mark, with any line ends.
    pub fn from_toml(content: impl AsRef<[u8]>) -> Result<Self> {
        let text = decode(content.as_ref())?.replace("\r\n", "\n").replace('\r', "\n");
        let file: File = toml::from_str(&text).map_err(|error| {
            let line =
                error.span().and_then(|span| text.get(..span.start)).map_or(0, |before| before.matches('\n').count());
            let quoted = text.lines().nth(line).unwrap_or_default().trim();
            Error::invalid_input(format!(
                "Line {} of the rules, `{quoted:.80}`: {}",
                line + 1,
                error.message().trim().replace('\n', ", ")
            ))
        })?;
        let mut rules = Self::new().follow(match file.follow {
            Some(Mode::Parents) => Follow::Parents,
            Some(Mode::Owned) | None => Follow::Owned,
            Some(Mode::All) => Follow::All,
        });
        rules.subjects.extend(file.subject.into_iter().map(|entry| Subject {
            table: entry.table,
            condition: entry.r#where,
            limit: entry.limit,
        }));
        for AssociationEntry { name, follow, r#where } in file.association {
            rules.conditions.extend(r#where.map(|condition| (name.clone(), condition)));
            rules = rules.direction(
                name,
                match follow {
                    Some(Way::Off) => Direction::Off,
                    Some(Way::Parents) => Direction::Parents,
                    Some(Way::Children) => Direction::Children,
                    Some(Way::Both) | None => Direction::Both,
                },
            );
        }
        rules.references.extend(file.reference.into_iter().map(|entry| (entry.from, entry.to)));
        file.mask.into_iter().try_fold(rules, |rules, entry| Ok(rules.mask(&entry.column, entry.mask()?)))
    }
}

impl MaskEntry {
    fn mask(&self) -> Result<Mask> {
        use toml::Value::{Boolean, Datetime, Float, Integer, String};
        let problem = |problem: &str| Err(Error::invalid_input(format!("The mask of `{}` {problem}.", self.column)));
        Ok(match (&self.with, &self.value) {
            (Method::Null, None) => Mask::Null,
            (Method::Hash, None) => Mask::Hash,
            (Method::Null | Method::Hash, Some(_)) => {
                return problem("has a `value`, which only `with = \"constant\"` takes");
            }
            (Method::Constant, Some(String(text))) => Mask::Constant(text.clone()),
            (Method::Constant, Some(Integer(number))) => Mask::Constant(number.to_string()),
            (Method::Constant, Some(Float(number))) => Mask::Constant(number.to_string()),
            (Method::Constant, Some(Boolean(value))) => Mask::Constant(value.to_string()),
            (Method::Constant, Some(Datetime(moment))) => Mask::Constant(moment.to_string()),
            (Method::Constant, _) => return problem("needs a `value`: text, a number, a date, true or false"),
        })
    }
}

fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = rest.as_chunks::<2>();
        String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<u16>>()).ok().filter(|_| odd.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0'))
        .ok_or_else(|| Error::invalid_input("The rules are in an unknown encoding. Save the file as UTF-8."))
}
