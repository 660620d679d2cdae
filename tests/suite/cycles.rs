use crate::support::*;

on_every_engine!(
    a_team_and_its_captain_are_added_and_removed_together,
    a_cycle_of_required_references_commits_where_the_engine_can,
    a_deferrable_reference_waits_for_the_commit,
    a_reference_without_a_constraint_gives_way,
    a_cycle_of_cascading_references_is_deleted,
    a_tree_takes_statements_by_depth,
    the_manual_shows_the_real_picture_of_a_cycle,
    a_row_can_be_its_own_parent,
    removing_by_key_orders_what_it_does_not_know,
);

macro_rules! teams {
    ($module:ident, #[$captain_options:meta] $captain:ty, #[$team_options:meta]) => {
        mod $module {
            use super::*;

            #[entity]
            #[derive(Debug, Default)]
            pub struct Team {
                #[id(generated)]
                pub id: i64,
                #[version]
                pub version: i32,
                #[$captain_options]
                pub captain: $captain,
            }

            #[entity]
            #[derive(Debug, Default)]
            pub struct Player {
                #[id(generated)]
                pub id: i64,
                #[$team_options]
                pub team: Ref<Team>,
            }

            pub async fn start(t: &TestDb, count: usize) -> (UnitOfWork, Vec<(Handle<Team>, Handle<Player>)>) {
                let mut uow = t.create_with(model![Player, Team], "").await.unit_of_work();
                let pair = |_| {
                    let player = uow.add(Player::default());
                    let team = uow.add(new!(Team { captain: player }));
                    uow[player].team = team.into();
                    (team, player)
                };
                let pairs = (0..count).map(pair).collect();
                (uow, pairs)
            }
        }
    };
}

teams!(nullable, #[many_to_one] Option<Ref<Player>>, #[many_to_one]);
teams!(required, #[many_to_one] Ref<Player>, #[many_to_one]);
teams!(deferrable, #[many_to_one(deferrable)] Ref<Player>, #[many_to_one]);
teams!(unconstrained, #[many_to_one(constraint = false)] Ref<Player>, #[many_to_one]);
teams!(cascading, #[many_to_one(on_delete = cascade)] Ref<Player>, #[many_to_one(on_delete = cascade)]);

const PAIRED: &str = "team JOIN player ON player.id = captain_id AND team.id = team_id AND version = 0";

async fn remove_all<A: Entity, B: Entity>(t: &TestDb, uow: &mut UnitOfWork, pairs: &[(Handle<A>, Handle<B>)]) -> u64 {
    for &(team, player) in pairs {
        uow.remove(team);
        uow.remove(player);
    }
    let report = uow.commit().await.unwrap();
    assert_eq!(
        (report.updated, report.deleted as usize, t.count("team").await, t.count("player").await),
        (0, 2 * pairs.len(), 0, 0)
    );
    report.statements
}

async fn a_team_and_its_captain_are_added_and_removed_together(t: TestDb) {
    let (mut uow, pairs) = nullable::start(&t, 50).await;
    assert_eq!(commit(&mut uow).await, [100, 0, 0, 3]);
    assert_eq!((t.count(PAIRED).await, uow[pairs[0].0].version), (50, 0));
    assert_eq!(remove_all(&t, &mut uow, &pairs).await, 3);
}

async fn the_manual_shows_the_real_picture_of_a_cycle(t: TestDb) {
    let picture = nullable::start(&t, 1).await.0.explain().await.unwrap().to_mermaid();
    assert!(include_str!("../../docs/ordering.md").contains(&picture), "{picture}");
}

async fn a_cycle_of_required_references_commits_where_the_engine_can(t: TestDb) {
    let (mut uow, pairs) = required::start(&t, 50).await;
    if t.engine.is_mysql() {
        assert_fails(
            uow.commit().await,
            ErrorKind::Unorderable,
            &["insert Team (new", "insert Player (new", "make `Team.captain` nullable"],
        );
        return assert_eq!(uow.statements(), 0);
    }
    assert!(uow.commit().await.unwrap().statements <= 3);
    assert_eq!(t.count(PAIRED).await, 50);

    t.execute("UPDATE team SET version = 1 WHERE id = 7").await;
    pairs.iter().for_each(|&(team, player)| (uow.remove(team), uow.remove(player)).0);
    assert_fails(uow.commit().await, ErrorKind::Conflict, &["Team 7"]);
    t.execute("UPDATE team SET version = 0").await;
    assert_eq!(remove_all(&t, &mut uow, &pairs).await, 2);
}

async fn a_deferrable_reference_waits_for_the_commit(t: TestDb) {
    let (mut uow, pairs) = deferrable::start(&t, 2).await;
    if t.engine.is_mysql() {
        return drop(assert_fails(uow.commit().await, ErrorKind::Unorderable, &[]));
    }
    assert!(uow.explain().await.unwrap().to_string().contains("checked at the commit"));
    let stray = uow.add(deferrable::Team { captain: Ref::from_key(999), ..Default::default() });
    assert_fails(uow.commit().await, ErrorKind::ForeignKeyViolation, &["Cannot commit"]);
    assert_eq!((t.count("team").await, uow[pairs[0].0].id), (0, 0));

    uow.remove(stray);
    uow.commit().await.unwrap();
    assert_eq!(t.count(PAIRED).await, 2);
    remove_all(&t, &mut uow, &pairs).await;
}

async fn a_reference_without_a_constraint_gives_way(t: TestDb) {
    let (mut uow, pairs) = unconstrained::start(&t, 3).await;
    uow.commit().await.unwrap();
    assert_eq!(t.count(PAIRED).await, 3);
    assert_eq!(remove_all(&t, &mut uow, &pairs).await, 2);
}

async fn a_cycle_of_cascading_references_is_deleted(t: TestDb) {
    let (mut uow, _) = cascading::start(&t, 0).await;
    let rows = ["INSERT INTO team VALUES (1, 0, 1)", "INSERT INTO player VALUES (1, 1)"];
    let (sequence, fused) = (rows.join("; "), format!("WITH first AS ({}) {}", rows[0], rows[1]));
    t.execute(&t.pick(
        format!("BEGIN; PRAGMA defer_foreign_keys = ON; {sequence}; COMMIT"),
        fused,
        format!("SET foreign_key_checks = 0; {sequence}; SET foreign_key_checks = 1"),
    ))
    .await;
    let pair = (found::<cascading::Team>(&mut uow, 1).await, found::<cascading::Player>(&mut uow, 1).await);
    remove_all(&t, &mut uow, &[pair]).await;
}

#[entity]
#[derive(Debug, Default)]
struct Category {
    #[id(generated)]
    id: i64,
    #[many_to_one]
    parent: Option<Ref<Category>>,
}

async fn a_tree_takes_statements_by_depth(t: TestDb) {
    let mut uow = t.create_with(model![Category], "").await.unit_of_work();
    let mut nodes: Vec<_> = (0..121).map(|_| uow.add(Category::default())).collect();
    nodes.reverse();
    (1..121).for_each(|node| uow[nodes[node]].parent = nodes[(node - 1) / 3].into());
    assert_eq!(commit(&mut uow).await, [121, 0, 0, 5]);
    assert_eq!(t.count(&format!("category WHERE parent_id = {}", uow[nodes[0]].id)).await, 3);

    nodes.iter().for_each(|&node| uow.remove(node));
    assert_eq!(commit(&mut uow).await, [0, 0, 121, t.pick(1, 5, 5)]);
}

async fn a_row_can_be_its_own_parent(t: TestDb) {
    let mut uow = t.create_with(model![Category], "").await.unit_of_work();
    let nodes = [0, 50].map(|id| uow.add(Category { id, parent: None }));
    nodes.iter().for_each(|&node| uow[node].parent = node.into());
    assert_eq!(commit(&mut uow).await, [2, 0, 0, 3]);
    assert_eq!(t.count("category WHERE parent_id = id").await, 2);

    nodes.iter().for_each(|&node| uow.remove(node));
    assert_eq!(commit(&mut uow).await, [0, 0, 2, t.pick(1, 1, 2)]);
}

async fn removing_by_key_orders_what_it_does_not_know(t: TestDb) {
    let rows = "INSERT INTO category VALUES (2, NULL); INSERT INTO category VALUES (3, 2); INSERT INTO category VALUES (1, 3);
                INSERT INTO author (id, name, version) VALUES (1, 'Austen', 0); INSERT INTO book (id, title, author_id) VALUES (1, 'Emma', 1)";
    let mut uow = t.create_with(library::model().with::<Category>(), rows).await.unit_of_work();
    [1, 2, 3, 4].into_iter().for_each(|id| uow.remove_by_key::<Category>(id));
    assert_eq!(uow.find::<Category>(1).await.unwrap(), None);
    assert_eq!(commit(&mut uow).await, [0, 0, 3, t.pick(2, 4, 4)]);

    uow.remove_by_key::<library::Book>(1);
    uow.remove_by_key::<library::Book>(9);
    assert_eq!(commit(&mut uow).await, [0, 0, 1, 2]);
    assert_eq!(t.count("category").await + t.count("book").await, 0);
}
