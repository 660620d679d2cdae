//! What a struct says about its place in a hierarchy.

use syn::meta::ParseNestedMeta;
use syn::{Ident, LitInt, LitStr, Result, Type};

use super::options;

pub(super) const OPTIONS: [&str; 7] = [
    "inheritance",
    "abstract",
    "mapped_superclass",
    "discriminator_column",
    "discriminator_value",
    "key_column",
    "key_columns",
];

#[derive(Default)]
pub(crate) struct Class {
    /// The `#[extends]` field.
    pub(crate) parent: Option<(Ident, Type)>,
    /// The variant of the library's `Strategy`.
    pub(crate) strategy: Option<&'static str>,
    pub(crate) is_abstract: bool,
    pub(crate) mapped_superclass: bool,
    pub(crate) discriminator_column: Option<LitStr>,
    pub(crate) discriminator_value: Option<String>,
    pub(crate) key_columns: Vec<LitStr>,
}

impl Class {
    pub(super) fn set(&mut self, option: &str, meta: &ParseNestedMeta<'_>) -> Result<()> {
        match option {
            "inheritance" => {
                let choice = options::choice(meta, &["table_per_class", "single_table", "joined"])?;
                self.strategy = Some(["TablePerClass", "SingleTable", "Joined"][choice]);
            }
            "abstract" => self.is_abstract = true,
            "mapped_superclass" => self.mapped_superclass = true,
            "discriminator_column" => self.discriminator_column = Some(options::text(meta)?),
            "discriminator_value" if meta.input.peek2(LitInt) => {
                self.discriminator_value = Some(meta.value()?.parse::<LitInt>()?.base10_parse::<i32>()?.to_string());
            }
            "discriminator_value" => self.discriminator_value = Some(options::text(meta)?.value()),
            "key_column" => self.key_columns = vec![options::text(meta)?],
            _ => self.key_columns = options::list(meta)?,
        }
        Ok(())
    }
}
