//! `update_all`, `delete_all` and `upsert`, each after a flush of its own.

use super::calls::{Action, Call};
use super::checks::Expect;
use super::client::HIDDEN;
use super::intents::Intents;
use super::outcomes::Refusal;
use super::run::{Check, Run};
use super::transactions::expect_one_of;
use super::world::{Field, Kind, Row};

impl Run<'_> {
    pub async fn write_in_bulk(&mut self, call: &Call) -> Check {
        let kind = if call.action == Action::Upsert && call.kind != Kind::Item { Kind::Tag } else { call.kind };
        let Some((name, key)) = self.choose_row(call, 0, kind) else { return Ok(()) };
        if call.action == Action::Upsert && self.site.shop.is_hierarchy() || !self.flush().await? {
            return Ok(());
        }
        let [from, to] = [call.number(1), call.number(2)];
        let is_hidden = |row: &Row| self.is_filtered && kind == Kind::Item && row.fields[&Field::Number] == [HIDDEN];
        let is_passed_over = self.visible.rows.get(&name).is_some_and(is_hidden);
        let mut expected = self.visible.clone();
        let (result, outcomes) = match call.action {
            Action::UpdateAll => {
                let rows = expected.rows.iter_mut().filter(|(name, row)| name.kind() == kind && !is_hidden(row));
                rows.for_each(|(_, row)| {
                    row.fields.get_mut(&Field::Number).unwrap().iter_mut().filter(|n| **n == from).for_each(|n| *n = to)
                });
                self.log.push(format!("update_all {kind:?} from {from} to {to}"));
                (self.client.update_all(kind, from, to).await.map(drop), vec![Ok(expected)])
            }
            Action::DeleteAll => {
                let mut removal = Intents::default();
                removal.of(name).is_removed = self.visible.has(name) && !is_passed_over;
                self.log.push(format!("delete_all {name:?}"));
                (self.client.delete_all(name).await.map(drop), self.outcomes(&self.visible, &removal))
            }
            _ => {
                expected.rows.insert(name, Row::blank(kind));
                *expected.field_mut(name, Field::Number) = vec![to];
                self.transaction.upserted.extend((!self.visible.has(name)).then_some(name));
                self.log.push(format!("upsert {name:?} with {to}"));
                let outcome = if is_passed_over { Err(Refusal(name, Field::Number)) } else { Ok(expected) };
                (self.client.upsert(name, key, to).await, vec![outcome])
            }
        };
        if let Err(error) = result {
            return self.after_failure(error, outcomes.into_iter().find_map(Result::err)).await;
        }
        self.transaction.is_irreplaceable = true;
        let world = self.read_visible().await?;
        expect_one_of(&world, outcomes)?;
        self.note_write(world);
        self.check(Expect::AnyRead)
    }
}
