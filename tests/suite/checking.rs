use envelope_orm::DifferenceKind::*;

use crate::support::*;

on_every_engine!(
    a_created_schema_passes,
    every_difference_is_reported_at_once,
    adopted_constraints_order_a_commit,
    an_adopted_action_reaches_the_tracked_entities
);
on_servers!(narrow_fields_and_other_labels_are_reported);

#[entity]
#[derive(Debug, Default)]
struct Team {
    #[id(generated)]
    id: i64,
    #[column(unique)]
    name: String,
    code: String,
    founded: i32,
    motto: Option<String>,
    #[column(default = "3")]
    size: i32,
    double: i32,
    city: String,
}

#[entity]
#[derive(Debug, Default)]
struct Player {
    #[id]
    id: i32,
    #[many_to_one]
    team: Ref<Team>,
    #[many_to_one]
    mentor: Option<Ref<Player>>,
    rival_id: Option<i32>,
}

#[entity]
#[derive(Debug, Default)]
struct Club {
    #[id]
    id: i32,
    code: String,
}

#[entity]
#[derive(Debug, Default)]
struct Member {
    #[id]
    id: i32,
    club_id: i32,
    #[many_to_one]
    sponsor: Option<Ref<Club>>,
}

async fn a_created_schema_passes(t: TestDb) {
    #[entity]
    struct Unsigned {
        #[id(generated)]
        id: u64,
        #[many_to_one]
        up: Option<Ref<Unsigned>>,
    }
    for model in [company::model(), library::model(), model![Team, Player, Unsigned]] {
        TestDb::with(t.engine, async |t| {
            let db = t.create_with(model, "").await;
            db.check_schema().await.unwrap();
            assert_eq!(db.plan_migration(&Default::default()).await.unwrap().sql(), "");
        })
        .await;
    }
}

async fn every_difference_is_reported_at_once(t: TestDb) {
    t.execute(
        "CREATE TABLE team (id BIGINT PRIMARY KEY, name VARCHAR(20), code VARCHAR(9) NOT NULL UNIQUE, founded DATE NOT NULL,
            motto TEXT NOT NULL, size INT NOT NULL, \"double\" INT GENERATED ALWAYS AS (size * 2) STORED, league INT NOT NULL, spare INT);
        CREATE TABLE player (id INT PRIMARY KEY, team_id BIGINT NOT NULL, mentor_id INT, rival_id INT,
            FOREIGN KEY (team_id) REFERENCES team (id) ON DELETE CASCADE, FOREIGN KEY (rival_id) REFERENCES player (id))",
    )
    .await;
    let checked = t.connect(model![Team, Player, Club]).await.check_schema().await;
    let error = assert_fails(
        checked,
        ErrorKind::SchemaMismatch,
        &["Team: `code` of the table `team` is unique", "adopt_constraints"],
    );
    let found: Vec<_> =
        error.differences().iter().map(|one| (one.kind, format!("{} {}", one.table, one.columns.join(",")))).collect();
    let expected = [
        (MissingTable, "club "),
        (MissingColumn, "team city"),
        (Generation, "team id"),
        (Nullability, "team name"),
        (Type, "team founded"),
        (Nullability, "team motto"),
        (Generation, "team size"),
        (Generation, "team double"),
        (UnmappedColumn, "team league"),
        (MissingConstraint, "team name"),
        (UndeclaredConstraint, "team code"),
        (MissingConstraint, "player mentor_id"),
        (UndeclaredConstraint, "player team_id"),
        (UndeclaredConstraint, "player rival_id"),
    ];
    assert_eq!(found, expected.map(|(kind, place)| (kind, place.to_owned())));
}

async fn narrow_fields_and_other_labels_are_reported(t: TestDb) {
    #[derive(ColumnType)]
    enum Size {
        Small,
        Huge,
    }
    #[entity]
    struct Shirt {
        #[id]
        id: i16,
        size: Size,
        #[column(length = 20)]
        name: String,
        wide: i64,
    }
    t.execute(t.pick("", "CREATE TYPE size AS ENUM ('Small', 'Large')", "")).await;
    let size = t.pick("", "size", "ENUM('Small', 'Large')");
    t.execute(&format!(
        "CREATE TABLE shirt (id INT PRIMARY KEY, size {size} NOT NULL, name VARCHAR(5) NOT NULL, wide INT NOT NULL)"
    ))
    .await;
    let parts = [
        "too large for its field",
        "`Large`, which its field lacks",
        "`Huge`, which the column lacks",
        "smaller than the model says",
    ];
    let error = assert_fails(t.connect(model![Shirt]).await.check_schema().await, ErrorKind::SchemaMismatch, &parts);
    assert_eq!(error.differences().len(), 3);
}

const LEGACY: &str = "CREATE TABLE club (id INT PRIMARY KEY, code VARCHAR(9) NOT NULL UNIQUE);
    CREATE TABLE member (id INT PRIMARY KEY, club_id INT NOT NULL, sponsor_id INT,
        FOREIGN KEY (club_id) REFERENCES club (id), FOREIGN KEY (sponsor_id) REFERENCES club (id) ON DELETE SET NULL);
    INSERT INTO club VALUES (1, 'a'), (2, 'b'), (3, 'c'), (5, 'e'); INSERT INTO member VALUES (1, 3, NULL), (2, 1, 5)";

async fn adopted_constraints_order_a_commit(t: TestDb) {
    t.execute(LEGACY).await;
    let edit = async |db: &Database| {
        let mut uow = db.unit_of_work();
        let (one, two, member) =
            (found::<Club>(&mut uow, 1).await, found::<Club>(&mut uow, 2).await, found::<Member>(&mut uow, 1).await);
        (uow[one].code, uow[two].code, uow[member].club_id) = ("b".into(), "a".into(), 4);
        uow.remove_by_key::<Club>(3);
        uow.add(new!(Club { id: 4, code: "d" }));
        uow.commit().await
    };
    assert!(edit(&t.connect(model![Member, Club]).await).await.is_err());
    let db = t.connect(model![Member, Club].adopt_constraints()).await;
    db.check_schema().await.unwrap();
    edit(&db).await.unwrap();
    assert_eq!(t.rows("SELECT * FROM club ORDER BY id").await, ["1|b", "2|a", "4|d", "5|e"]);
    assert_eq!(t.rows("SELECT club_id FROM member ORDER BY id").await, ["4", "1"]);
}

async fn an_adopted_action_reaches_the_tracked_entities(t: TestDb) {
    t.execute(LEGACY).await;
    let mut uow = t.connect(model![Member, Club].adopt_constraints()).await.unit_of_work();
    let member = found::<Member>(&mut uow, 2).await;
    uow.remove_by_key::<Club>(5);
    commit(&mut uow).await;
    assert_eq!(uow[member].sponsor, None);
}
