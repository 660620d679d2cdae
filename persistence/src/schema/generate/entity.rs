//! The struct of one table: its fields, and the options on them.

use heck::ToSnakeCase;

use super::names::{Scope, identifier, snake};
use super::shape::{Part, Shape, Shapes};
use super::types::{Initial, Types};
use crate::model::Naming;
use crate::schema::{Action, ForeignKey, Identity, Index, Table, same_columns};
use crate::sql::Engine;
use crate::value::SqlType;

const NAMINGS: [(Naming, &str); 3] = [
    (Naming::PascalCase, "PascalCase"),
    (Naming::CamelCase, "camelCase"),
    (Naming::ScreamingSnakeCase, "SCREAMING_SNAKE_CASE"),
];

pub(super) struct Entity {
    pub(super) name: String,
    pub(super) options: Vec<String>,
    pub(super) fields: Vec<Field>,
    pub(super) scope: Scope,
    /// The field that stands for each part. They come in the order of the struct.
    parts: Vec<(Part, String)>,
    naming: Option<(Naming, &'static str)>,
}

#[derive(Default)]
pub(super) struct Field {
    pub(super) name: String,
    pub(super) ty: String,
    /// Each attribute with its options.
    pub(super) attributes: Vec<(&'static str, Vec<String>)>,
    /// Its value in a new entity, unless that is its type's default.
    pub(super) initial: Option<String>,
    pub(super) lacks_default: bool,
}

struct Builder<'a> {
    shapes: &'a Shapes<'a>,
    entities: &'a [Option<Entity>],
    position: usize,
    table: &'a Table,
    shape: &'a Shape<'a>,
    entity: &'a Entity,
}

/// An entity for each table that has a shape. All fields are named first, since a reference may name another's.
pub(super) fn build(shapes: &Shapes<'_>, names: &[String], types: &mut Types<'_>) -> Vec<Option<Entity>> {
    let outline = |(position, shape): (usize, &Option<Shape<'_>>)| {
        Some(Entity::outline(shapes, position, shape.as_ref()?, names))
    };
    let mut entities: Vec<Option<Entity>> = shapes.entities.iter().enumerate().map(outline).collect();
    for (position, table) in shapes.inspection.tables.iter().enumerate() {
        let (Some(shape), Some(entity)) = (&shapes.entities[position], &entities[position]) else { continue };
        let builder = Builder { shapes, entities: &entities, position, table, shape, entity };
        let (options, fields) =
            (builder.options(), entity.parts.iter().map(|(part, name)| builder.field(*part, name, types)).collect());
        if let Some(entity) = &mut entities[position] {
            (entity.options, entity.fields) = (options, fields);
        }
    }
    entities
}

/// The indexes worth declaring. Every foreign key gets one without that.
fn declared_indexes<'t>(table: &'t Table, shape: &Shape<'_>) -> Vec<&'t Index> {
    let mut declared: Vec<&Index> = Vec::new();
    for index in table.keys().chain(table.indexes.iter().filter(|index| !index.unique && index.is_plain())) {
        let is_implied = !index.unique
            && shape.references.iter().any(|reference| same_columns(&reference.key.columns, &index.columns));
        let is_known = declared
            .iter()
            .map(|known| known.columns.as_slice())
            .chain([shape.key])
            .any(|known| same_columns(known, &index.columns));
        declared.extend((!is_implied && !is_known).then_some(index));
    }
    declared
}

/// The name of a reference, from its column if that says more than the target's name does.
pub(super) fn reference_name(table: &Table, key: &ForeignKey, target: &Table, entity: &str) -> String {
    let stem = |(&own, &other): (&usize, &usize)| {
        let (own, other) = (snake(&table.columns[own].name), snake(&target.columns[other].name));
        let stem = own.strip_suffix("_id").or_else(|| own.strip_suffix(&format!("_{other}")));
        let is_shared = key.columns.len() > 1 && own == other;
        stem.map(snake).or((key.columns.len() == 1 && own != other).then_some(own)).filter(|_| !is_shared)
    };
    key.columns.iter().zip(&key.target_columns).rev().find_map(stem).unwrap_or_else(|| snake(entity))
}

impl Entity {
    fn outline(shapes: &Shapes<'_>, position: usize, shape: &Shape<'_>, names: &[String]) -> Self {
        let table = &shapes.inspection.tables[position];
        let keys = declared_indexes(table, shape)
            .into_iter()
            .filter(|index| index.unique)
            .map(|index| index.columns.as_slice());
        let needed: Vec<Part> = keys.chain([shape.key]).flat_map(|columns| shapes.parts(position, columns)).collect();
        // A column that is required needs a field that is.
        let is_held = |column: usize| {
            let mut holders = shape.references.iter().filter(|reference| reference.key.columns.contains(&column));
            holders.any(|reference| table.columns[column].nullable || !is_optional(table, shape, reference.key))
        };
        let mut parts = Vec::new();
        for column in 0..table.columns.len() {
            parts.extend(Some(Part::Column(column)).filter(|part| needed.contains(part) || !is_held(column)));
            let starts_here = |&index: &usize| shape.references[index].key.columns.iter().min() == Some(&column);
            parts.extend((0..shape.references.len()).filter(starts_here).map(Part::Reference));
        }
        let choices = |part: Part| match part {
            Part::Column(column) => vec![snake(&table.columns[column].name)],
            Part::Reference(index) => {
                let (key, tables) = (shape.references[index].key, &shapes.inspection.tables);
                let name = reference_name(table, key, &tables[key.target], &names[key.target]);
                vec![name.clone(), format!("{}_ref", name.trim_end_matches('_'))]
            }
        };
        // A column that is spelled as a field is keeps its name, and references choose last.
        let rank = |part: Part| {
            if let Part::Column(at) = part {
                u8::from(snake(&table.columns[at].name) != table.columns[at].name)
            } else {
                2
            }
        };
        let (mut scope, mut order): (_, Vec<usize>) = (Scope::default(), (0..parts.len()).collect());
        order.sort_by_key(|&at| rank(parts[at]));
        let mut parts: Vec<(Part, String)> = parts.into_iter().map(|part| (part, String::new())).collect();
        order.into_iter().for_each(|at| parts[at].1 = scope.claim(&choices(parts[at].0)));
        let spelled = |naming: Naming| {
            table.columns.iter().filter(|column| naming.apply(&snake(&column.name)) == column.name).count()
        };
        let naming = NAMINGS
            .into_iter()
            .max_by_key(|(naming, _)| spelled(*naming))
            .filter(|(naming, _)| spelled(*naming) > spelled(Naming::SnakeCase));
        Self { name: names[position].clone(), options: Vec::new(), fields: Vec::new(), scope, parts, naming }
    }

    /// The name that the mapping makes of `stem`.
    pub(super) fn derived(&self, stem: &str) -> String {
        self.naming.map_or_else(|| stem.to_owned(), |(naming, _)| naming.apply(stem))
    }

    pub(super) fn field_name(&self, part: Part) -> Option<&str> {
        self.parts.iter().find(|(known, _)| *known == part).map(|(_, name)| name.as_str())
    }

    fn list(&self, option: &str, parts: &[Part]) -> Option<String> {
        let names: Option<Vec<String>> = parts.iter().map(|&part| self.field_name(part).map(identifier)).collect();
        Some(format!("{option}({})", names?.join(", ")))
    }
}

fn is_optional(table: &Table, shape: &Shape<'_>, key: &ForeignKey) -> bool {
    key.columns.iter().any(|column| table.columns[*column].nullable && !shape.key.contains(column))
}

pub(super) fn is_one_to_one(table: &Table, key: &ForeignKey) -> bool {
    table.keys().any(|unique| same_columns(&unique.columns, &key.columns))
}

/// `column = "…"` or `columns(…)`, unless the one column has the name that the mapping would give it.
pub(super) fn columns_option(option: &str, table: &Table, columns: &[usize], derived: &str) -> Option<String> {
    let names: Vec<String> = columns.iter().map(|&column| format!("{:?}", table.columns[column].name)).collect();
    match columns {
        [only] => (table.columns[*only].name != derived).then(|| format!("{option} = {}", names[0])),
        _ => Some(format!("{option}s({})", names.join(", "))),
    }
}

impl Builder<'_> {
    fn options(&self) -> Vec<String> {
        let (name, entity) = (&self.table.name, self.entity);
        let mut options = Vec::new();
        options.extend(
            (name.name != entity.derived(&entity.name.to_snake_case())).then(|| format!("table = {:?}", name.name)),
        );
        options.extend(name.schema.as_ref().map(|schema| format!("schema = {schema:?}")));
        options.extend(entity.naming.map(|(_, spelling)| format!("rename_all = {spelling:?}")));
        for index in declared_indexes(self.table, self.shape) {
            let parts = self.shapes.parts(self.position, &index.columns);
            options
                .extend(entity.list(if index.unique { "unique" } else { "index" }, &parts).filter(|_| parts.len() > 1));
        }
        options
    }

    fn field(&self, part: Part, name: &str, types: &mut Types<'_>) -> Field {
        let mut field = Field { name: name.to_owned(), ..Field::default() };
        let is_optional = match part {
            Part::Column(column) => self.column(column, &mut field, types),
            Part::Reference(index) => self.reference(index, &mut field, types),
        };
        if is_optional {
            (field.ty, field.lacks_default) = (format!("{}<{}>", types.known("std::option::Option"), field.ty), false);
        }
        field
    }

    /// Returns whether the field is optional.
    fn column(&self, at: usize, field: &mut Field, types: &mut Types<'_>) -> bool {
        let (mut column, engine) = (&self.table.columns[at], self.shapes.inspection.engine());
        let (is_id, own) = (self.shapes.parts(self.position, self.shape.key).contains(&Part::Column(at)), column);
        let has_zero_date = own.has_zero_date(engine);
        let is_optional = (own.nullable || has_zero_date) && !self.shape.key.contains(&at);
        // A column that a reference shares has the type of the key that it holds.
        let shared = self.shape.references.iter().find_map(|reference| {
            let place = reference.key.columns.iter().position(|&part| part == at)?;
            Some(&self.shapes.inspection.tables[reference.key.target].columns[reference.key.target_columns[place]])
        });
        column = shared.filter(|_| own.form == crate::schema::Form::Any).unwrap_or(column);
        let mapped = types.of(&self.entity.name, column);
        let mut options: Vec<String> =
            Vec::from_iter((own.name != self.entity.derived(&field.name)).then(|| format!("name = {:?}", own.name)));
        let indexes = declared_indexes(self.table, self.shape);
        let index = indexes.iter().find(|index| self.shapes.parts(self.position, &index.columns) == [Part::Column(at)]);
        options.extend(index.map(|index| if index.unique { "unique" } else { "index" }.to_owned()));
        options.extend(mapped.options.iter().cloned());
        let initial = own.default.as_ref().map(|default| (default, types.initial(&mapped, default, is_optional)));
        if is_id {
            let is_drawn = matches!(initial, Some((_, Initial::Supplied)))
                && (mapped.ty == SqlType::Uuid || engine == Engine::Postgres);
            let is_generated = self.shape.key.len() == 1
                && shared.is_none()
                && mapped.has_default
                && (own.identity.is_some() || is_drawn);
            field.attributes.push(("id", Vec::from_iter(is_generated.then(|| "generated".to_owned()))));
        } else if let Some(expression) = &own.generated {
            options.push(format!("generated = {expression:?}"));
        } else if own.identity == Some(Identity::Always) || own.identity.is_some() && own.default.is_none() {
            options.extend(shared.is_none().then(|| "read_only".to_owned()));
        } else if let Some((default, initial)) = initial.filter(|_| shared.is_none() && !has_zero_date) {
            match initial {
                Initial::Constant(value) => field.initial = Some(value),
                Initial::Supplied if mapped.has_default || is_optional => {
                    options.push(format!("default = {default:?}"))
                }
                Initial::Zero | Initial::Supplied => {}
            }
        }
        field.attributes.extend((!options.is_empty()).then_some(("column", options)));
        (field.ty, field.lacks_default) = (mapped.rust, !mapped.has_default);
        is_optional
    }

    fn reference(&self, index: usize, field: &mut Field, types: &Types<'_>) -> bool {
        let reference = self.shape.references[index];
        let (key, Some(target)) = (reference.key, &self.entities[reference.key.target]) else { return false };
        let derived = self.entity.derived(&format!("{}_id", field.name));
        let mut options =
            Vec::from_iter(columns_option("column", self.table, &self.shapes.ordered_columns(key), &derived));
        options.extend(
            target
                .list("references", &self.shapes.parts(key.target, &key.target_columns))
                .filter(|_| !reference.to_key),
        );
        let is_clearable =
            key.columns.iter().all(|column| self.table.columns[*column].nullable && !self.shape.key.contains(column));
        match key.on_delete {
            Action::Cascade => options.push("on_delete = cascade".to_owned()),
            Action::SetNull if is_clearable => options.push("on_delete = set_null".to_owned()),
            _ => {}
        }
        options.extend(key.deferrable.then(|| "deferrable".to_owned()));
        field.attributes.extend(reference.is_id.then(|| ("id", Vec::new())));
        field.attributes.push((if is_one_to_one(self.table, key) { "one_to_one" } else { "many_to_one" }, options));
        field.ty = format!("{}<{}>", types.known("envelope_orm::Ref"), target.name);
        is_optional(self.table, self.shape, key)
    }
}
