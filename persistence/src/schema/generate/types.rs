//! The Rust type of each column, and the imports and enums that those need.

use std::collections::{BTreeMap, BTreeSet};

use super::names::{Scope, pascal};
use super::{Dates, GenerateOptions};
use crate::model;
use crate::schema::form::plain_name;
use crate::schema::{Column, Form, Inspection, ddl};
use crate::sql::Engine;
use crate::sql::tokens::{Class, essence, flattened};
use crate::value::{SqlType, ValueRef, decimal};

/// The digits that a `rust_decimal::Decimal` holds, and the wider column that `create_schema` makes for one.
const DECIMAL_DIGITS: u32 = 28;
const OPEN_DECIMAL: (u32, u32) = (57, 28);

pub(super) struct Types<'a> {
    engine: Engine,
    options: &'a GenerateOptions,
    scope: Scope,
    /// Each module whose types are used, with those that are imported.
    pub(super) used: BTreeMap<&'static str, BTreeSet<&'static str>>,
    pub(super) enums: Vec<Enumeration>,
    /// The position in `enums` of each named type.
    named: BTreeMap<(String, Vec<String>), usize>,
}

pub(super) struct Enumeration {
    pub(super) name: String,
    /// Each label with its variant.
    pub(super) variants: Vec<(String, String)>,
}

/// A column's type, without its `Option`.
pub(super) struct Mapped {
    pub(super) rust: String,
    pub(super) ty: SqlType,
    /// The options of `#[column]` that describe the column's type.
    pub(super) options: Vec<String>,
    pub(super) has_default: bool,
    enumeration: Option<usize>,
}

/// What a column's default means for a new entity.
pub(super) enum Initial {
    /// It is the field's own default.
    Zero,
    Constant(String),
    /// The database has to supply it.
    Supplied,
}

impl<'a> Types<'a> {
    pub(super) fn new(inspection: &Inspection, options: &'a GenerateOptions, scope: Scope) -> Self {
        Self {
            engine: inspection.engine(),
            options,
            scope,
            used: BTreeMap::new(),
            enums: Vec::new(),
            named: BTreeMap::new(),
        }
    }

    pub(super) fn crates(&self) -> BTreeSet<&'static str> {
        self.used.keys().map(|module| module.split("::").next().unwrap_or(module)).collect()
    }

    /// The name of an item of a prelude, or its whole path if an entity has that name.
    pub(super) fn known(&self, path: &str) -> String {
        let name = path.rsplit("::").next().unwrap_or(path);
        if self.scope.has(name) { path } else { name }.to_owned()
    }

    /// The same for a type of another crate, which is imported.
    fn import(&mut self, module: &'static str, name: &'static str) -> String {
        let imports = self.used.entry(module).or_default();
        if self.scope.has(name) || name == "Value" {
            return format!("{module}::{name}");
        }
        imports.insert(name);
        name.to_owned()
    }

    pub(super) fn of(&mut self, entity: &str, column: &Column) -> Mapped {
        let enumeration = (!column.labels.is_empty()).then(|| self.enumeration(entity, column));
        let ty = self.kind(column);
        let rust = match enumeration {
            Some(index) => self.enums[index].name.clone(),
            None => self.rust_type(ty, &column.form),
        };
        let is_temporal = matches!(ty, SqlType::Date | SqlType::Time | SqlType::DateTime | SqlType::Timestamp);
        let has_default = !is_temporal || self.options.dates != Dates::Time;
        Mapped { rust, ty, options: self.type_options(ty, column), has_default, enumeration }
    }

    fn kind(&self, column: &Column) -> SqlType {
        let is_binary_uuid = column.sql_type == "binary(16)";
        match (&column.form, column.form.sql_type()) {
            _ if is_binary_uuid && !self.options.plain => SqlType::Uuid,
            (Form::Decimal(Some(size)), _) if size.0 > DECIMAL_DIGITS && *size != OPEN_DECIMAL => SqlType::Text,
            (_, SqlType::Uuid) if self.options.plain && column.sql_type.to_uppercase().contains("BLOB") => {
                SqlType::Bytes
            }
            (Form::Bool | Form::Integer { .. } | Form::Float { .. } | Form::Bytes(_), ty) => ty,
            (_, ty) => {
                if self.options.plain {
                    SqlType::Text
                } else {
                    ty
                }
            }
        }
    }

    fn rust_type(&mut self, ty: SqlType, form: &Form) -> String {
        let (chrono, time, jiff) = match ty {
            SqlType::Date => ("NaiveDate", "Date", "Date"),
            SqlType::Time => ("NaiveTime", "Time", "Time"),
            SqlType::DateTime => ("NaiveDateTime", "PrimitiveDateTime", "DateTime"),
            SqlType::Timestamp => ("DateTime", "OffsetDateTime", "Timestamp"),
            SqlType::Bool => return "bool".to_owned(),
            SqlType::Real => return "f32".to_owned(),
            SqlType::Double => return "f64".to_owned(),
            SqlType::Text => return self.known("std::string::String"),
            SqlType::Bytes => return format!("{}<u8>", self.known("std::vec::Vec")),
            SqlType::Decimal => return self.import("rust_decimal", "Decimal"),
            SqlType::Uuid => return self.import("uuid", "Uuid"),
            SqlType::Json => return self.import("serde_json", "Value"),
            SqlType::SmallInt | SqlType::Integer | SqlType::BigInt | SqlType::UnsignedBigInt => {
                let (bits, signed) =
                    if let Form::Integer { bits, signed } = *form { (bits, signed) } else { (64, true) };
                return if bits == 1 {
                    "bool".to_owned()
                } else {
                    format!("{}{}", if signed { 'i' } else { 'u' }, bits.next_power_of_two().max(8))
                };
            }
        };
        match (self.options.dates, ty == SqlType::Timestamp) {
            (Dates::Chrono, true) => format!("{}<{}>", self.import("chrono", chrono), self.import("chrono", "Utc")),
            (Dates::Chrono, false) => self.import("chrono", chrono),
            (Dates::Time, _) => self.import("time", time),
            (Dates::Jiff, is_instant) => self.import(if is_instant { "jiff" } else { "jiff::civil" }, jiff),
        }
    }

    fn enumeration(&mut self, entity: &str, column: &Column) -> usize {
        let own = format!("{entity} {}", column.name);
        let name =
            if self.engine.is_mysql() { own } else { column.base_type.as_ref().unwrap_or(&column.sql_type).clone() };
        *self.named.entry((name.clone(), column.labels.clone())).or_insert_with(|| {
            let mut variants = Scope::of_types();
            let variant = |label: &String| (label.clone(), variants.claim(&[pascal(label, "Value")]));
            let plain = if self.engine.is_mysql() { name } else { plain_name(&name) };
            // The names of the types in use are not all known yet, so an enum avoids those that could be.
            let is_risky = |name: &String| RISKY.split(' ').any(|risky| risky == name);
            let choices: Vec<String> = [pascal(&plain, "Enum"), pascal(&format!("{plain} kind"), "Enum")]
                .into_iter()
                .filter(|name| !is_risky(name))
                .collect();
            self.enums.push(Enumeration {
                name: self.scope.claim(&choices),
                variants: column.labels.iter().map(variant).collect(),
            });
            self.enums.len() - 1
        })
    }

    /// The fewest options that make `create_schema` give the column a type like its own.
    fn type_options(&self, ty: SqlType, column: &Column) -> Vec<String> {
        // SQLite enforces no size, but the declared one says what is meant.
        let is_sized = self.engine == Engine::Sqlite
            && column.sql_type.contains('(')
            && matches!(ty, SqlType::Text | SqlType::Decimal);
        let (length, scale) =
            match if is_sized { Form::parse(Engine::MariaDb, &column.sql_type) } else { column.form.clone() } {
                Form::Text(length) | Form::Bytes(length) if ty != SqlType::Uuid => (length, None),
                Form::Decimal(size) if ty == SqlType::Decimal && size != Some(OPEN_DECIMAL) => size.unzip(),
                Form::Time(places) | Form::DateTime(places) | Form::Timestamp(places) if places < 6 => {
                    (None, Some(places))
                }
                Form::Any | Form::Enum(_) => return Vec::new(),
                _ => (None, None),
            };
        let declared = model::Column { length, scale, ..model::Column::new(String::new(), ty) };
        if Form::parse(self.engine, &ddl::declared_type(self.engine, &declared, None)) != column.form {
            return vec![format!("sql_type = {:?}", column.sql_type)];
        }
        let length =
            length.map(|length| format!("{} = {length}", if ty == SqlType::Decimal { "precision" } else { "length" }));
        length.into_iter().chain(scale.map(|scale| format!("scale = {scale}"))).collect()
    }

    /// A constant is given in Rust, since `#[column(default)]` would replace a `false` or a `0` that was meant.
    pub(super) fn initial(&self, mapped: &Mapped, default: &str, optional: bool) -> Initial {
        let words = essence(default);
        let is_text = flattened(default).first().is_some_and(|token| token.class == Class::Text);
        let constant = match words.as_slice() {
            [sign, digits] if sign == "-" => format!("-{digits}"),
            [bit, digit] if bit == "b" && mapped.rust == "bool" => digit.clone(),
            [word] if is_text || decimal::is_plain(word) => word.clone(),
            _ => return Initial::Supplied,
        };
        let text = flattened(default).first().filter(|_| is_text).map_or(constant.clone(), |token| token.unquoted());
        let value = ValueRef::Text(&constant);
        let (rust, is_zero) = match (mapped.enumeration.map(|index| &self.enums[index]), mapped.ty) {
            (Some(known), _) => match known.variants.iter().position(|(label, _)| *label == text) {
                Some(at) => (Some(format!("{}::{}", known.name, known.variants[at].1)), at == 0),
                None => (None, false),
            },
            _ if mapped.rust == "bool" => {
                (value.to_bool().map(|value| value.to_string()), value.to_bool() == Some(false))
            }
            (_, SqlType::Text) if !text.contains('\\') => (Some(format!("{text:?}.into()")), text.is_empty()),
            (_, SqlType::Real | SqlType::Double) => (
                value.to_float().filter(|number| number.is_finite()).map(|number| format!("{number:?}")),
                constant == "0",
            ),
            (_, SqlType::Decimal) => {
                let (digits, places) = (
                    constant.replace('.', "").parse::<i64>(),
                    constant.split_once('.').map_or(0, |(_, places)| places.len()),
                );
                (digits.ok().map(|digits| format!("{}::new({digits}, {places})", mapped.rust)), constant == "0")
            }
            (_, ty) if ty.is_integer() => (value.to_integer().map(|number| number.to_string()), constant == "0"),
            _ => (None, false),
        };
        match rust {
            Some(rust) if optional => Initial::Constant(format!("Some({rust})")),
            Some(_) if is_zero => Initial::Zero,
            Some(rust) => Initial::Constant(rust),
            None => Initial::Supplied,
        }
    }
}

const RISKY: &str = "Date DateTime Decimal Default Many Model NaiveDate NaiveDateTime NaiveTime OffsetDateTime One Option \
    PrimitiveDateTime Ref String Time Timestamp Utc Uuid Vec";
