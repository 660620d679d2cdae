//! Values as SQL text, for scripts. No form depends on a setting of the session, or on how a client reads lines.

use std::fmt::Write;

use super::Engine;
use crate::value::{ValueRef, hex};

impl Engine {
    pub(crate) fn constant(self, value: ValueRef<'_>) -> String {
        let mut text = String::new();
        self.push_constant(value, &mut text);
        text
    }

    /// On PostgreSQL every value is quoted, so that the column decides its type.
    pub(crate) fn push_constant(self, value: ValueRef<'_>, out: &mut String) {
        let _ = match (value, self) {
            (ValueRef::Null, _) => write!(out, "NULL"),
            (ValueRef::Bytes(bytes), Self::Postgres) => write!(out, "E'\\\\x{}'", hex(bytes)),
            (ValueRef::Timestamp(..), Self::Postgres) => write!(out, "'{}+00'", value.to_text().unwrap_or_default()),
            (_, Self::Postgres) => return self.push_text(&value.to_text().unwrap_or_default(), out),
            (ValueRef::Bool(value), _) => write!(out, "{}", u8::from(value)),
            (ValueRef::Int(number), _) => write!(out, "{number}"),
            (ValueRef::Float(number), _) if number.is_infinite() => write!(out, "{}e999", number.signum() * 9.0),
            // Older versions of SQLite misread the smallest numbers. Dividing by a power of two is exact.
            (ValueRef::Float(number), Self::Sqlite) if number != 0.0 && number.abs() < 1e-280 => {
                let scale = 1_u64 << 62;
                write!(out, "({:.19e} / {scale} / {scale})", number * scale as f64 * scale as f64)
            }
            (ValueRef::Float(number), _) => match format!("{number:?}") {
                // Older versions of SQLite misread the last place of a long number unless they get more digits.
                long if self == Self::Sqlite && (long.len() > 15 || long.contains('e')) => write!(out, "{number:.19e}"),
                _ if self.is_mysql() => write!(out, "{number:e}"),
                short => write!(out, "{short}"),
            },
            (ValueRef::Decimal(digits), _) if self.is_mysql() => write!(out, "{digits}"),
            (ValueRef::Bytes(bytes), _) => write!(out, "X'{}'", hex(bytes)),
            (ValueRef::Uuid(bytes), _) => write!(out, "X'{}'", hex(&bytes)),
            _ => return self.push_text(&value.to_text().unwrap_or_default(), out),
        };
    }

    fn push_text(self, text: &str, out: &mut String) {
        let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
        match self {
            Self::Postgres if text.contains(['\\', '\r']) => {
                out.push('E');
                out.push_str(&quoted(&text.replace('\\', "\\\\").replace('\r', "\\r")));
            }
            Self::MySql | Self::MariaDb if text.contains(['\\', '\r', '\0', '\x1a']) => {
                let _ = write!(out, "_utf8mb4 X'{}'", hex(text.as_bytes()));
            }
            Self::Sqlite if text.contains(['\r', '\0']) => {
                let stem =
                    (0..).map(|number| format!("<{number}")).find(|stem| !text.contains(stem)).unwrap_or_default();
                let marked = quoted(&text.replace('\r', &format!("{stem}r>")).replace('\0', &format!("{stem}z>")));
                let _ = write!(out, "replace(replace({marked}, '{stem}r>', char(13)), '{stem}z>', char(0))");
            }
            _ => out.push_str(&quoted(text)),
        }
    }
}
