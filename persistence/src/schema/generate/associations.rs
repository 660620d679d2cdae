//! The fields for the other side of each reference, and for both sides of each link table.

use heck::ToSnakeCase;

use super::entity::{Entity, Field, columns_option, is_one_to_one, reference_name};
use super::names::{identifier, plural, snake};
use super::shape::{Part, Shapes};
use super::types::Types;
use crate::schema::ForeignKey;

pub(super) fn add_inverses(shapes: &Shapes<'_>, entities: &mut [Option<Entity>], types: &Types<'_>) {
    for (position, table) in shapes.inspection.tables.iter().enumerate() {
        let references = shapes.entities[position].as_ref().map_or(&[][..], |shape| &shape.references);
        for (index, key) in references.iter().map(|reference| reference.key).enumerate() {
            let Some(child) = &entities[position] else { continue };
            let (owner, is_single) =
                (child.field_name(Part::Reference(index)).unwrap_or_default(), is_one_to_one(table, key));
            let short = if is_single { snake(&child.name) } else { plural(&snake(&child.name)) };
            let long = format!("{}_{short}", owner.trim_end_matches('_'));
            let is_ambiguous =
                key.target == position || references.iter().filter(|other| other.key.target == key.target).count() > 1;
            let choices = match (key.target == position && owner == "parent" && !is_single, is_ambiguous) {
                (true, _) => vec!["children".to_owned(), long],
                (_, true) => vec![long],
                _ => vec![short, long],
            };
            let (attribute, ty) =
                if is_single { ("one_to_one", "envelope_orm::One") } else { ("one_to_many", "envelope_orm::Many") };
            let (ty, options) =
                (format!("{}<{}>", types.known(ty), child.name), vec![format!("mapped_by = {}", identifier(owner))]);
            add(&mut entities[key.target], &choices, ty, (attribute, options));
        }
    }
    for &(position, sides) in &shapes.links {
        add_link(shapes, entities, types, position, sides);
    }
}

fn add(entity: &mut Option<Entity>, choices: &[String], ty: String, attribute: (&'static str, Vec<String>)) -> String {
    let Some(entity) = entity else { return String::new() };
    let name = entity.scope.claim(choices);
    entity.fields.push(Field { name: name.clone(), ty, attributes: vec![attribute], ..Field::default() });
    name
}

fn add_link(
    shapes: &Shapes<'_>,
    entities: &mut [Option<Entity>],
    types: &Types<'_>,
    position: usize,
    [near, far]: [&ForeignKey; 2],
) {
    let (tables, table) = (&shapes.inspection.tables, &shapes.inspection.tables[position]);
    let (Some(owner), Some(target)) = (&entities[near.target], &entities[far.target]) else { return };
    let choices = |key: &ForeignKey, entity: &Entity| {
        let short = plural(&reference_name(table, key, &tables[key.target], &entity.name));
        [short.clone(), format!("{}_{short}", snake(&table.name.name).trim_end_matches('_'))]
    };
    let many = |entity: &Entity| format!("{}<{}>", types.known("envelope_orm::Many"), entity.name);
    // Between the entities of one table, the mapping would name the far column after the field.
    let derived = |entity: &Entity| {
        if near.target == far.target {
            String::new()
        } else {
            owner.derived(&format!("{}_id", entity.name.to_snake_case()))
        }
    };
    let mut options = vec![format!("table = {:?}", table.name.name)];
    options.extend(columns_option("column", table, &shapes.ordered_columns(near), &derived(owner)));
    options.extend(columns_option("target_column", table, &shapes.ordered_columns(far), &derived(target)));
    let (forward, backward) = ((choices(far, target), many(target)), (choices(near, owner), many(owner)));
    let name = add(&mut entities[near.target], &forward.0, forward.1, ("many_to_many", options));
    add(
        &mut entities[far.target],
        &backward.0,
        backward.1,
        ("many_to_many", vec![format!("mapped_by = {}", identifier(&name))]),
    );
}
