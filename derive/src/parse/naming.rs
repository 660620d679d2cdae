//! The values of `rename_all`.

use heck::{ToKebabCase, ToLowerCamelCase, ToShoutySnakeCase, ToSnakeCase, ToUpperCamelCase};
use syn::{Error, LitStr, Result};

#[derive(Clone, Copy)]
pub(crate) struct Naming {
    spelling: &'static str,
    /// The variant of the library's `Naming`.
    pub(crate) variant: &'static str,
    pub(crate) apply: fn(&str) -> String,
}

const NAMINGS: [Naming; 7] = [
    Naming { spelling: "snake_case", variant: "SnakeCase", apply: str::to_snake_case },
    Naming { spelling: "PascalCase", variant: "PascalCase", apply: str::to_upper_camel_case },
    Naming { spelling: "camelCase", variant: "CamelCase", apply: str::to_lower_camel_case },
    Naming { spelling: "SCREAMING_SNAKE_CASE", variant: "ScreamingSnakeCase", apply: str::to_shouty_snake_case },
    Naming { spelling: "kebab-case", variant: "KebabCase", apply: str::to_kebab_case },
    Naming { spelling: "lowercase", variant: "Lowercase", apply: str::to_lowercase },
    Naming { spelling: "UPPERCASE", variant: "Uppercase", apply: str::to_uppercase },
];

impl Naming {
    pub(crate) fn parse(text: &LitStr) -> Result<Self> {
        NAMINGS.into_iter().find(|naming| naming.spelling == text.value()).ok_or_else(|| {
            let known = NAMINGS.map(|naming| format!("{:?}", naming.spelling)).join(", ");
            Error::new(text.span(), format!("`rename_all` takes one of {known}"))
        })
    }
}
